#!/usr/bin/env bash
# The CPU variant: the root Dockerfile on Debian, with the CPU build of torch.
# usage: build-cpu.sh [BUILD OPTION...]
# ENGINE, BASE_IMAGE, TAG and TORCH_INDEX (a mirror of PyTorch's indexes) come from the environment.
set -euo pipefail
cd "$(dirname "$0")/.."
trap 'rm -rf containers/wheels' EXIT
download=(python3 -m pip download --quiet --no-deps --only-binary :all: --python-version 3.11
  --dest containers/wheels "$(grep '^torch==' containers/requirements.txt)+cpu")
# PyPI has only the build for CUDA, but a site's own mirror may have this one.
"${download[@]}" 2>/dev/null ||
  "${download[@]}" --index-url "${TORCH_INDEX:-https://download.pytorch.org/whl}/cpu"
"${ENGINE:-docker}" build --build-arg "BASE_IMAGE=${BASE_IMAGE:-debian:bookworm-slim}" \
  --tag "${TAG:-pydra-difusion:cpu}" "$@" .
