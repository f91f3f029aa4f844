"""What can be told of the images with no engine."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from tests.helpers import ROOT


def test_the_default_base_is_not_one_of_nvidias_which_refuse_older_drivers():
    (base,) = re.findall(r"ARG BASE_IMAGE=(\S+)", (ROOT / "Dockerfile").read_text())
    assert "nvidia" not in base


def publish_torch(index, version):
    name = f"torch-{version}-py3-none-any.whl"
    (index / "torch").mkdir(parents=True)
    (index / "torch" / "index.html").write_text(f'<a href="{name}">{name}</a>')
    with zipfile.ZipFile(index / "torch" / name, "w") as wheel:
        info = f"torch-{version}.dist-info"
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {version}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any")


def test_the_cpu_image_gets_the_cpu_build_of_torch(tmp_path):
    (tmp_path / "containers").mkdir()
    script = shutil.copy(ROOT / "containers" / "build-cpu.sh", tmp_path / "containers")
    (tmp_path / "containers" / "requirements.txt").write_text("torch==1.0\n")
    publish_torch(tmp_path / "pypi", "1.0")
    publish_torch(tmp_path / "whl" / "cpu", "1.0+cpu")
    (engine := tmp_path / "engine").write_text("#!/bin/sh\nls containers/wheels\n")
    engine.chmod(0o755)
    environment = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_INDEX_URL": (tmp_path / "pypi").as_uri(),
        "TORCH_INDEX": (tmp_path / "whl").as_uri(),
        "ENGINE": str(engine),
    }
    wheels = subprocess.check_output([script], env=environment, text=True)
    assert wheels.split() == ["torch-1.0+cpu-py3-none-any.whl"]
