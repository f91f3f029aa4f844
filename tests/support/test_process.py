"""The command tunes its own process, and an import tunes nothing."""

import os
import subprocess
import sys
import threading
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from pydra_difusion.support import machine
from tests.helpers import TINY, toml

SHOW = "import os, gc; print(os.environ.get('GOMP_SPINCOUNT'), gc.get_threshold()[0] > 10_000)"
COMMAND = "import sys; from pydra_difusion.cli import main; sys.argv[1:] = ['denoise']; main()"


@pytest.mark.parametrize(
    ("program", "environment", "expected"),
    [
        ("from pydra_difusion.cli import main; main(['denoise'])", {}, "None False"),
        (COMMAND, {}, "2000 True"),
        (COMMAND, {"GOMP_SPINCOUNT": "7"}, "7 True"),
        (COMMAND, {"OMP_WAIT_POLICY": "ACTIVE"}, "None True"),
    ],
    ids=["a program", "the command", "the user's count", "the user's policy"],
)
def test_whose_thread_policy_is_changed(program, environment, expected):
    plain = {k: v for k, v in os.environ.items() if k not in ("GOMP_SPINCOUNT", "OMP_WAIT_POLICY")}
    answer = subprocess.run(
        [sys.executable, "-c", f"{program}; {SHOW}"],
        env=plain | environment,
        capture_output=True,
        text=True,
    )
    assert answer.stdout.strip() == expected


def test_no_scan_outlives_the_job_that_first_imports_torch(dwi):
    words = ["denoise", str(dwi), str(dwi.with_name("out.nii")), "--preset", "fast", "--quiet"]
    program = (
        "import gc; gc.disable(); from pydra_difusion.cli import main; "
        f"print(main({words}), sum(type(o).__name__ == 'Scan' for o in gc.get_objects()))"
    )
    answer = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert answer.stdout.split() == ["0", "0"], answer.stderr


def test_a_scan_is_measured_without_torch_and_trained_without_sympy(dwi):
    words = ["denoise", str(dwi), str(dwi.with_name("out.nii")), "--threads", "2", "--quiet"]
    words += ["--config", str(toml(dwi.with_name("settings.toml"), **TINY))]
    program = (
        "import sys, pydra_difusion.method.files; from pydra_difusion.cli import main; "
        f"print('torch' in sys.modules, main({words}), 'sympy' in sys.modules)"
    )
    answer = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert answer.stdout.split() == ["False", "0", "False"], answer.stderr


@pytest.mark.parametrize(("threads", "overlaps"), [(1, False), (2, True)])
def test_no_library_is_listed_while_another_thread_imports(monkeypatch, threads, overlaps):
    entered, seen, listed = threading.Event(), [], []
    monkeypatch.setattr(machine, "threadpool_limits", lambda n: listed.append(n) or nullcontext())
    slow = SimpleNamespace(import_module=lambda _: seen.append(entered.wait(0.1 + 5 * overlaps)))
    monkeypatch.setattr(machine, "importlib", slow)
    with machine.importing("large", threads), machine.limited_threads(7):
        entered.set()
    with machine.limited_threads(8):
        assert seen == [overlaps]
    assert listed[-1] == 8
    assert not (overlaps and 7 in listed)


def test_an_import_that_fails_in_the_background_is_raised():
    with pytest.raises(ModuleNotFoundError), machine.importing("no_such_module", 2):
        pass


def test_the_command_needs_no_home_and_no_entry_in_passwd(dwi, tiny, tmp_path):
    program = (
        "import pwd, sys; pwd.getpwuid = {}.__getitem__; "
        "from pydra_difusion.cli import main; sys.exit(main())"
    )
    (scratch := tmp_path / "scratch").mkdir()
    environment = {k: v for k, v in os.environ.items() if not k.endswith("HOME")}
    words = ["denoise", dwi, tmp_path / "a.nii", "--report", tmp_path / "a.html", *tiny]
    subprocess.run(
        [sys.executable, "-c", program, *words],
        env=environment | {"TMPDIR": str(scratch)},
        check=True,
    )
    assert (tmp_path / "a.html").exists()
    assert not list(scratch.glob("difusion-*"))
