#!/usr/bin/env bash
# The CPU variant: the root Dockerfile on Debian, with the build of torch that pip finds here.
# Point PIP_INDEX_URL at PyTorch's CPU index to get the small one.
# usage: build-cpu.sh [BUILD OPTION...]      with ENGINE, BASE_IMAGE and TAG from the environment
set -euo pipefail
cd "$(dirname "$0")/.."
trap 'rm -rf containers/wheels' EXIT
python3 -m pip download --quiet --no-deps --only-binary :all: --python-version 3.11 \
  --dest containers/wheels "$(grep '^torch==' containers/requirements.txt)"
"${ENGINE:-docker}" build --build-arg "BASE_IMAGE=${BASE_IMAGE:-debian:bookworm-slim}" \
  --tag "${TAG:-pydra-difusion:cpu}" "$@" .
