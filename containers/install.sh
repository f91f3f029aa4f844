#!/usr/bin/env bash
# Installs the package into the image, with PyPI's build of torch for a CUDA release such as 12.6.3.
# A wheel of torch in containers/wheels wins over that build.
# usage: install.sh CUDA SOURCE
set -euo pipefail
here=$(dirname "$0")
export PIP_NO_CACHE_DIR=1

# PyPI has one build of each release of torch, and 2.7.1 is the last that is for CUDA 12.6.
if ! torch=$(compgen -G "$here/wheels/torch-*.whl"); then
  case $1 in
    12.6*) torch=torch==2.7.1 ;;
    13.*) torch=$(grep '^torch==' "$here/requirements.txt") ;;
    *)
      echo "CUDA $1 has no pinned torch. Give 12.6.3 or 13.0.1, or put a wheel in containers/wheels." >&2
      exit 2
      ;;
  esac
fi
others=$(mktemp)
grep -v '^torch==' "$here/requirements.txt" >"$others"
pip install "$torch" --requirement "$others" "$2"
