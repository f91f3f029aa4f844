"""In QSIPrep's own workflow."""

import json
import runpy
import shutil

import numpy as np
import pytest
from nipype.pipeline import engine as pe

from pydra_difusion import InputError
from pydra_difusion.interfaces import DiFusion, use_in_qsiprep
from tests.bids.studies import FIELD_MAPS, SNR, complex_scan, make_whole_study
from tests.helpers import (
    DATA,
    ROOT,
    TINY,
    load,
    make_bids,
    needs_scans,
    phantom,
    save,
    save_scan,
    toml,
)

pytestmark = pytest.mark.qsiprep


@pytest.fixture(scope="module")
def recipe():
    return runpy.run_path(ROOT / "workflows" / "qsiprep_swap.py")


def run(recipe, tmp_path, data_file, bval, bvec, **inputs):
    dwi = tmp_path / "sub-01" / "dwi" / "sub-01_dwi.nii.gz"
    dwi.parent.mkdir(parents=True)
    dwi.symlink_to(data_file)
    recipe["denoise_in_qsiprep"](dwi, bval, bvec, tmp_path / "out", **inputs or {"preset": "fast"})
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


@pytest.mark.skipif(not shutil.which("mrcalc"), reason="QSIPrep joins the parts with MRtrix3")
@pytest.mark.parametrize("route", ["dwidenoise", "dwidenoise2", "svht"])
def test_complex_data(recipe, tmp_path, route):
    data, truth = complex_scan(), phantom(snr=SNR)
    files = [save_scan(tmp_path / "a.nii.gz", data=abs(data).astype("f4"))]
    files += [tmp_path / "a.bval", tmp_path / "a.bvec"]
    phase = save(tmp_path / "phase.nii.gz", np.angle(data).astype("f4"))
    config = toml(tmp_path / "a.toml", **TINY)
    out, record = run(recipe, tmp_path, *files, phase=phase, route=route, config_file=config)
    assert np.iscomplexobj(out) == (route != "svht")
    assert record["phase"]
    assert record["settings"]["b0_threshold"] == 100
    (kept,) = tmp_path.glob("out/work/*/split_complex/*.nii*")
    before, after = ((x - truth.clean)[truth.brain] for x in (abs(data), load(kept)))
    assert abs(after.mean()) < abs(before.mean())
    assert after.std() < 0.8 * before.std()


@pytest.mark.parametrize("use_phase", [False, True])
@pytest.mark.parametrize("method", ["patch2self", "dwidenoise", "dwidenoise2", "svht"])
def test_nested_nodes_are_swapped_and_the_methods_text_is_corrected(
    recipe, dwi, tmp_path, method, use_phase
):
    from qsiprep.interfaces.reports import DiffusionSummary

    inner = recipe["qsiprep_workflow"](dwi, tmp_path, method, "mrdegibbs", 2, use_phase)
    inner.__desc__ = inner.__desc__.replace("denoised with", "cleaned using")
    outer, summary = pe.Workflow("outer"), pe.Node(DiffusionSummary(denoise_method=method), "s")
    outer.add_nodes([inner, summary])
    assert use_in_qsiprep(outer) == 1
    node, text = inner.get_node("denoiser"), inner.__desc__
    assert isinstance(node.interface, DiFusion)
    assert (node.inputs.num_threads, node.mem_gb) == (2, DiFusion.memory_gb(dwi))
    assert not inner.get_node("gradient_table")
    assert "difusion" in summary.inputs.denoise_method
    assert "Di-Fusion [@wu2025difusion]" in text
    assert "After denoising, Gibbs" in text
    assert ("denoised together" in text) == (use_phase and method != "patch2self")
    assert not any(word in text for word in ("Patch2Self", "PCA", "dwidenoise", "svht"))


@pytest.mark.parametrize(
    ("option", "inputs", "device"),
    [
        (None, {}, "cpu"),
        (["eddy"], {}, "cpu"),
        (["all"], {}, "auto"),
        (["all", "none"], {}, "cpu"),
        (["none"], {"device": "cuda"}, "cpu"),
        (["eddy"], {"use_gpu": True}, "auto"),
    ],
)
def test_the_node_follows_qsipreps_gpu(recipe, dwi, tmp_path, monkeypatch, option, inputs, device):
    monkeypatch.setattr("qsiprep.config.workflow.gpu", option)
    use_in_qsiprep(workflow := recipe["qsiprep_workflow"](dwi, tmp_path), **inputs)
    node = workflow.get_node("denoiser")
    assert (node.interface.config.runtime.device, node.is_gpu_node()) == (device, device != "cpu")


def test_the_text_that_qsiprep_finally_builds_credits_only_what_will_run(tmp_path, monkeypatch):
    from qsiprep import config
    from qsiprep.cli.parser import parse_args
    from qsiprep.workflows.base import init_single_subject_wf

    study = make_bids(tmp_path / "bids", 1)
    longer = phantom(30)  # for which QSIPrep takes another window, and so writes another sentence
    save_scan(study / "sub-01" / "dwi" / "sub-01_run-2_dwi.nii.gz", longer)
    (study / "sub-01/dwi/sub-01_dwi.nii.gz").rename(study / "sub-01/dwi/sub-01_run-1_dwi.nii.gz")
    for section in (config.workflow, config.execution, config.nipype):
        for name, value in list(vars(section).items()):
            if not name.startswith("__"):
                monkeypatch.setattr(section, name, value)  # so that it is put back
    options = ["--output-resolution", "2", "--unringing-method", "mrdegibbs", "--notrack"]
    options += ["--skip-bids-validation", "--work-dir", str(tmp_path / "work")]
    parse_args([str(study), str(tmp_path / "out"), "participant", *options])
    workflow = init_single_subject_wf(*config.execution.processing_list[0])
    before = workflow.visit_desc()
    assert before.count("`dwidenoise`") == 2
    assert use_in_qsiprep(workflow) == 2
    text = workflow.visit_desc()
    assert not any(word in text for word in ("dwidenoise", "MP-PCA"))
    assert text.count("Di-Fusion") == text.count("After denoising, Gibbs") == 1
    section, later = "#### Diffusion data preprocessing\n\n", "Volumes with *b* <"
    assert f"{section}{DiFusion().methods_text}" in text
    assert text.partition(section)[0] == before.partition(section)[0]
    assert text.partition(later)[2] == before.partition(later)[2] != ""


def test_a_workflow_that_cannot_be_swapped_is_refused_and_left_as_it_was(recipe, dwi, tmp_path):
    with pytest.raises(InputError, match="no denoiser"):
        use_in_qsiprep(recipe["qsiprep_workflow"](dwi, tmp_path, "none"))
    workflow = recipe["qsiprep_workflow"](dwi, tmp_path)
    theirs = workflow.get_node("denoiser")
    workflow.connect(workflow.get_node("inputnode"), "bval_file", theirs, "args")
    with pytest.raises(InputError, match=r"lacks \(args\)"):
        use_in_qsiprep(workflow)
    assert workflow.get_node("denoiser") is theirs


def test_qsipreps_grouping_finds_every_field_map(difusion, tiny, tmp_path):
    from bids import BIDSLayout
    from qsiplan import build_dwi_grouping
    from qsiprep.utils.bids import collect_data

    study, out = make_whole_study(tmp_path / "bids"), tmp_path / "out"
    options = "--raw-style", "--participant-label", "01", *tiny
    difusion("bids", study, out, "participant", *options).succeeded()
    layout = BIDSLayout(out)
    files = collect_data(layout, "01", bids_validate=False)[0]
    grouping = build_dwi_grouping(layout=layout, subject_data=files, strict=False)
    corrected = sorted(path for path in grouping.application if "dir-AP" in path)
    for path, field_map in zip(corrected, FIELD_MAPS, strict=True):
        estimation = grouping.estimations[grouping.application[path]]
        assert str(out / "sub-01" / field_map) in estimation.sources
