"""On Windows, whose Python is played by one without the modules that it lacks."""

import subprocess
import sys
import tomllib

from tests.helpers import ROOT

#: On Linux psutil needs them too, so it comes first.
AS_ON_WINDOWS = "import psutil, sys; sys.modules.update(resource=None, fcntl=None); "


def run(program):
    words = [sys.executable, "-c", AS_ON_WINDOWS + program, "doctor"]
    return subprocess.run(words, capture_output=True, text=True)


def test_the_command_says_in_one_line_to_use_wsl():
    script = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["difusion"]
    module, function = script.split(":")
    answer = run(f"from {module} import {function}; sys.exit({function}())")
    (line,) = answer.stderr.splitlines()
    assert answer.returncode == 1
    assert line.startswith("difusion: error: ")
    assert "WSL" in line


def test_the_library_says_so_too():
    answer = run("import pydra_difusion; pydra_difusion.denoise([])")
    assert "WSL" in answer.stderr.splitlines()[-1]
