"""The files beside a scan are part of its hash, also in a user's own workflow."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from fileformats.generic import File
from pydra.compose import workflow
from pydra.utils.hash import hash_function

from pydra_difusion import Settings
from pydra_difusion.execution import submit
from pydra_difusion.workflows import Denoise
from tests.helpers import TINY, phantom


def _gradients(dwi: File) -> File:
    return workflow.add(Denoise(dwi=dwi, settings=Settings(**TINY))).out_bvec


Gradients = workflow.define(_gradients, outputs=["bvec"], name="Gradients")


@pytest.mark.parametrize(
    "run", [submit, lambda task, work: task(cache_root=work)], ids=["submit", "Pydra's own"]
)
def test_a_users_workflow_sees_a_changed_bvec(dwi, tmp_path, run):
    for bvecs in (phantom().gradients.bvecs, phantom().gradients.bvecs * [-1, 1, 1]):
        np.savetxt(dwi.with_name("dwi.bvec"), bvecs.T)
        outputs = run(Gradients(dwi=dwi), tmp_path / "work")
        np.testing.assert_allclose(np.loadtxt(outputs.bvec).T, bvecs, atol=1e-6)


def test_a_job_that_does_not_import_us_hashes_a_scan_alike(dwi):
    program = (
        "import pickle, sys; from pydra.utils.hash import hash_function; "
        "print(hash_function(pickle.load(sys.stdin.buffer)))"
    )
    expected = hash_function(file := File(dwi))
    printed = subprocess.check_output([sys.executable, "-c", program], input=pickle.dumps(file))
    assert printed.decode().strip() == expected
