#!/usr/bin/env bash
# Installs the package into the image, with the build of torch for a CUDA release such as 12.6.3.
# A wheel of torch in containers/wheels wins over that build.
# usage: install.sh CUDA SOURCE
set -euo pipefail
IFS=. read -r major minor _ <<<"$1"
here=$(dirname "$0")
export PIP_NO_CACHE_DIR=1

wheels=$here/wheels
if ! compgen -G "$wheels/torch-*.whl" >/dev/null; then
  wheels=$(mktemp -d)
  pip download --no-deps --dest "$wheels" --index-url "https://download.pytorch.org/whl/cu$major$minor" \
    "$(grep '^torch==' "$here/requirements.txt")"
fi
pip install "$wheels"/torch-*.whl --requirement "$here/requirements.txt" "$2"
