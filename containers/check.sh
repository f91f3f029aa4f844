#!/usr/bin/env bash
# Builds the Dockerfile on a Debian base made here, with no registry, and Apptainer's image from that.
# Then runs a command with DIFUSION_TEST_IMAGE and DIFUSION_TEST_SIF set, and Apptainer on the PATH.
# Needs root and micromamba. All that it makes is temporary.
set -euo pipefail
cd "$(dirname "$0")/.."
place=$(mktemp -d)
public=$(mktemp -d)
trap 'umount -qRl "$place" "$place/images/$driver" || true; rm -rf --one-file-system "$place" "$public"' EXIT

# The build writes and deletes 7 GB of small files, which takes some disks many minutes.
if [ "$(awk '/^MemAvailable/ {print $2}' /proc/meminfo)" -gt 14000000 ]; then
  mount -t tmpfs -o size=12G,mode=755 images "$place" 2>/dev/null || true
fi

# vfs copies the whole image for each container, but works where overlays do not, as in a container.
driver=vfs
mkdir "$place"/{lower,upper,work,merged}
if mount -t overlay -o "lowerdir=$place/lower,upperdir=$place/upper,workdir=$place/work" \
  overlay "$place/merged" 2>/dev/null; then
  umount "$place/merged"
  driver=overlay
fi

export CONTAINERS_STORAGE_CONF=$place/storage.conf CONTAINERS_CONF=$place/containers.conf
printf '%s\n' >"$CONTAINERS_STORAGE_CONF" \
  '[storage]' "driver = \"$driver\"" "graphroot = \"$place/images\"" "runroot = \"$place/run\""
printf '%s\n' >"$CONTAINERS_CONF" \
  '[engine]' 'runtime = "runc"' 'events_logger = "file"' 'cgroup_manager = "cgroupfs"' "tmp_dir = \"$place/tmp\"" \
  '[containers]' 'netns = "none"' 'default_ulimits = ["nproc=1024:1024", "nofile=1024:1024"]'

# shellcheck disable=SC2016
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
debootstrap --variant=minbase --include=ca-certificates bookworm "$place/root" ${mirror:+"$mirror"} \
  >"$place/debootstrap.log" || { tail "$place/debootstrap.log"; exit 1; }
tar -C "$place/root" -c . | podman import --quiet - localhost/debian:local

export DIFUSION_TEST_IMAGE=localhost/pydra-difusion:test
TMPDIR=$place ENGINE=buildah BASE_IMAGE=localhost/debian:local TAG=$DIFUSION_TEST_IMAGE \
  containers/build-cpu.sh --isolation chroot --network host --pull-never \
  --secret "id=ca,src=${PIP_CERT:-/dev/null}" \
  >"$place/build.log" 2>&1 || { tail -n 40 "$place/build.log"; exit 1; }

micromamba create --quiet --yes --prefix "$public/apptainer" --override-channels --channel conda-forge apptainer=1.4.5
export PATH=$PATH:$public/apptainer/bin DIFUSION_TEST_SIF=$public/difusion.sif APPTAINER_TMPDIR=$place/unpacked
install -d -m 1777 "$APPTAINER_TMPDIR"
podman save --quiet --output "$public/pydra-difusion.tar" "$DIFUSION_TEST_IMAGE"
cp containers/difusion.def "$public"
chown nobody "$public" && chmod a+rX "$place" "$public" "$public"/*
setpriv --reuid nobody --regid nogroup --clear-groups env --chdir "$public" "HOME=$public" \
  apptainer build --disable-cache --mksquashfs-args '-no-compression -no-duplicates' difusion.sif difusion.def \
  >"$place/build.log" 2>&1 || { tail -n 40 "$place/build.log"; exit 1; }
rm "$public/pydra-difusion.tar"
"$@"
