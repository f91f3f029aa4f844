"""Our tasks in a user's workflow, under Pydra's own submitter and workers."""

import json
import multiprocessing
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pydra_difusion import Settings, denoise
from pydra_difusion.tasks import EstimateNoise
from pydra_difusion.workflows import Denoise
from tests.helpers import TINY, jobs_in, load, phantom, save_scan

#: A script, as users write them: what it defines lives in ``__main__``, which no job can import.
STUDY = """
import sys
from pathlib import Path

from fileformats.generic import File
from pydra.compose import shell, workflow
from pydra.engine.submitter import Submitter

from pydra_difusion import Settings
from pydra_difusion.workflows import Denoise, TrainModel

FitTensor = shell.define(
    "dwi2tensor <dwi:generic/file> <out|tensor:generic/file$tensor.nii> "
    "-fslgrad <bvec:generic/file> <bval:generic/file>"
)


def _study(scans: list[File], settings: Settings) -> tuple[list[File], list[File]]:
    model = workflow.add(TrainModel(dwi=scans, settings=settings)).model
    clean = workflow.add(Denoise(model=model, settings=settings).split(dwi=scans))
    fit = workflow.add(FitTensor(dwi=clean.denoised, bvec=clean.out_bvec, bval=clean.out_bval))
    return clean.denoised, fit.tensor


Study = workflow.define(_study, outputs=["denoised", "tensors"], name="Study")
study = Study(scans=sorted(Path.cwd().glob("sub-*.nii.gz")), settings=Settings(preset="fast"))
options = {"cf": {"n_procs": 2}, "slurm": {"sbatch_args": "--mem=4G --cpus-per-task=1"}}
with Submitter(cache_root="work", worker=sys.argv[1], **options.get(sys.argv[1], {})) as submitter:
    outputs = submitter(study, raise_errors=True).outputs
print(*outputs.denoised, *outputs.tensors, sep="\\n")
"""
WORKERS = ["debug", "cf", pytest.param("slurm", marks=pytest.mark.slurm)]


@pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize("worker", WORKERS)
def test_subjects_share_a_model_and_mrtrix_follows(tmp_path, worker):
    scans = [phantom(seed=seed) for seed in (1, 2)]
    for number, scan in enumerate(scans, 1):
        save_scan(tmp_path / f"sub-0{number}_dwi.nii.gz", scan)
    (tmp_path / "study.py").write_text(STUDY)

    def run():
        command = [sys.executable, "study.py", worker]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=600).splitlines()

    paths = run()
    names = [path.rpartition("/")[2] for path in paths[:2]]
    assert names == ["sub-01_dwi_denoised.nii", "sub-02_dwi_denoised.nii"]
    for scan, denoised, tensor in zip(scans, paths[:2], paths[2:], strict=True):
        before, after = ((x - scan.clean)[scan.brain].std() for x in (scan.noisy, load(denoised)))
        assert after < 0.8 * before
        assert load(tensor).shape == (*scan.brain.shape, 6)
    jobs = jobs_in(tmp_path / "work")
    assert len(jobs) == 2 + 1 + 2  # the noise estimates, one training, and the sampling
    assert run() == paths
    assert jobs_in(tmp_path / "work") == jobs


def test_a_split_gives_what_the_function_gives_under_each_scans_name(tmp_path):
    scans = {name: phantom(seed=seed) for seed, name in enumerate(("a.b", "c"))}
    paths = [save_scan(tmp_path / f"{name}.nii.gz", scan) for name, scan in scans.items()]
    task = Denoise(settings=Settings(**TINY), with_error=True, draws=1, with_residual=True)
    outputs = task.split(dwi=paths)(cache_root=tmp_path / "work")
    for index, (name, scan) in enumerate(scans.items()):
        expected = denoise(scan.noisy, scan.gradients.bvals, scan.gradients.bvecs, **TINY)
        np.testing.assert_array_equal(load(outputs.denoised[index]), expected)
        ports = "denoised", "sidecar", "sigma", "trained_model", "error", "residual", "out_bvec"
        files = [*(getattr(outputs, port)[index] for port in ports), *outputs.drawn[index]]
        assert all(file.fspath.name.startswith(f"{name}_") for file in files)


def test_an_evaluation_runs_in_pydras_own_processes(dwi, tmp_path):
    program = (
        "from pydra_difusion import EvaluationSettings, Settings\n"
        "from pydra_difusion.workflows import Evaluate\n"
        "evaluation = EvaluationSettings(max_seeds=5, region_voxels=5, folds=2)\n"
        "settings = Settings(preset='fast')\n"
        f"task = Evaluate(dwi={str(dwi)!r}, settings=settings, evaluation=evaluation)\n"
        "print(task(cache_root='work', worker='cf', n_procs=2).metrics)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, timeout=600)
    arms = json.loads(Path(printed.decode().strip()).read_text())["arms"]
    assert arms["difusion"]["noise"] != arms["raw"]["noise"]
    assert list(arms) == ["raw", "difusion", "blur control", "harmonic control"]


def test_pydras_own_forks_inherit_torch_and_our_driver_does_without(dwi, tmp_path):
    program = (
        "import sys\n"
        "from pydra_difusion import Settings\n"
        "from pydra_difusion.execution import submit\n"
        "from pydra_difusion.workflows import Denoise\n"
        f"task = Denoise(dwi={str(dwi)!r}, settings=Settings(preset='fast'))\n"
        "submit(task, 'ours', 'cf')\n"
        "print('torch' in sys.modules)\n"
        "Denoise(dwi=task.dwi, settings=Settings(steps=0))(cache_root='stock', worker='cf')\n"
        "print('torch' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, timeout=600)
    forks = multiprocessing.get_all_start_methods()[0] == "fork"
    assert printed.decode().split() == ["False", str(forks)]


def test_the_longest_name_still_has_outputs(tmp_path):
    dwi = save_scan(tmp_path / f"{'é' * 110}.nii")
    assert EstimateNoise(dwi=dwi)(cache_root=tmp_path / "work").sigma.fspath.is_file()
