#!/usr/bin/env bash
# Builds the Dockerfile on a Debian base made here, with no registry, and runs a command with
# DIFUSION_TEST_IMAGE set. Needs root. Podman's storage is a temporary one, in a form that also
# works inside another container.
set -euo pipefail
cd "$(dirname "$0")/.."
place=$(mktemp -d)
trap 'umount -q "$place/images/vfs" || true; rm -rf --one-file-system "$place"' EXIT

export CONTAINERS_STORAGE_CONF=$place/storage.conf CONTAINERS_CONF=$place/containers.conf
printf '[storage]\ndriver = "vfs"\ngraphroot = "%s/images"\nrunroot = "%s/run"\n' "$place" "$place" \
  >"$CONTAINERS_STORAGE_CONF"
printf '%s\n' >"$CONTAINERS_CONF" \
  '[engine]' 'runtime = "runc"' 'events_logger = "file"' 'cgroup_manager = "cgroupfs"' "tmp_dir = \"$place/tmp\"" \
  '[containers]' 'netns = "none"' 'default_ulimits = ["nproc=1024:1024", "nofile=1024:1024"]'

# shellcheck disable=SC2016
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
debootstrap --variant=minbase --include=ca-certificates bookworm "$place/root" ${mirror:+"$mirror"} \
  >"$place/debootstrap.log" || { tail "$place/debootstrap.log"; exit 1; }
tar -C "$place/root" -c . | podman import --quiet - localhost/debian:local

export DIFUSION_TEST_IMAGE=localhost/pydra-difusion:test
ENGINE=buildah BASE_IMAGE=localhost/debian:local TAG=$DIFUSION_TEST_IMAGE containers/build-cpu.sh \
  --isolation chroot --network host --pull-never --secret "id=ca,src=${PIP_CERT:-/dev/null}" \
  >"$place/build.log" 2>&1 || { tail -n 40 "$place/build.log"; exit 1; }
"$@"
