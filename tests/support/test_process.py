"""The command tunes its own process, and an import tunes nothing."""

import os
import subprocess
import sys

import pytest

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
