"""In QSIPrep's own workflow."""

import json
import runpy

import numpy as np
import pytest
from nipype.pipeline import engine as pe

from pydra_difusion import InputError
from pydra_difusion.interfaces import DiFusion, use_in_qsiprep
from tests.helpers import DATA, ROOT, load, needs_scans, phantom, save

pytestmark = pytest.mark.qsiprep


@pytest.fixture(scope="module")
def recipe():
    return runpy.run_path(ROOT / "workflows" / "qsiprep_swap.py")


def run(recipe, tmp_path, data_file, bval, bvec):
    dwi = tmp_path / "sub-01" / "dwi" / "sub-01_dwi.nii.gz"
    dwi.parent.mkdir(parents=True)
    dwi.symlink_to(data_file)
    recipe["denoise_in_qsiprep"](dwi, bval, bvec, tmp_path / "out", preset="fast")
    (out,) = tmp_path.glob("out/work/*/denoiser/*_denoised.nii.gz")
    (confounds,) = tmp_path.glob("out/work/*/hstack_confounds/*.csv")
    assert confounds.read_text().splitlines()[0].split(",")[1:] == [
        "DiFusion_pre",
        "DiFusion_post",
        "DiFusion_change",
    ]
    assert len(list(tmp_path.glob("out/sub-01/figures/*desc-denoising*.svg"))) == 1
    return load(out), json.loads(next(out.parent.glob("*_denoised.json")).read_text())


@needs_scans
def test_a_real_scan(recipe, tmp_path):
    files = [DATA / "uih_16dir" / f"dwi.{end}" for end in ("nii.gz", "bval", "bvec")]
    out, record = run(recipe, tmp_path, *files)
    assert out.mean((0, 1, 2)) == pytest.approx(load(files[0]).mean((0, 1, 2)), rel=0.02)
    assert 0.6 < record["self_check"]["residual_over_sigma"] < 1.1


@pytest.mark.parametrize("count", [1, 3])
def test_a_run_of_b0s_does_not_stop_the_pipeline(recipe, tmp_path, count):
    data = phantom(b0s=3).noisy[..., :count]
    np.savetxt(tmp_path / "a.bval", np.zeros((1, count)))
    np.savetxt(tmp_path / "a.bvec", np.zeros((3, count)))
    out, _ = run(
        recipe,
        tmp_path,
        save(tmp_path / "a.nii.gz", data),
        tmp_path / "a.bval",
        tmp_path / "a.bvec",
    )
    assert out.shape == data.shape
    assert (out == data).all() == (count == 1)


@pytest.mark.parametrize("method", ["patch2self", "dwidenoise"])
def test_nested_nodes_are_swapped_and_the_methods_text_is_corrected(recipe, dwi, tmp_path, method):
    inner, outer = (
        recipe["qsiprep_workflow"](dwi, tmp_path, method, "mrdegibbs", threads=2),
        pe.Workflow("outer"),
    )
    outer.add_nodes([inner])
    assert use_in_qsiprep(outer) == 1
    node = inner.get_node("denoiser")
    assert isinstance(node.interface, DiFusion)
    assert node.inputs.num_threads == 2
    assert "Di-Fusion" in inner.__desc__
    assert "After denoising, Gibbs" in inner.__desc__
    assert not any(word in inner.__desc__ for word in ("Patch2Self", "PCA", "dwidenoise"))


def test_a_workflow_with_no_denoiser_is_refused(recipe, dwi, tmp_path):
    with pytest.raises(InputError, match="patch2self"):
        use_in_qsiprep(recipe["qsiprep_workflow"](dwi, tmp_path, "none"))
