import copy
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from nipype import config
from nipype.pipeline import engine as pe

from pydra_difusion import InputError, __version__
from pydra_difusion.interfaces import (
    DiFusion,
    DiFusionEvaluate,
    DiFusionSample,
    DiFusionTrain,
    init_difusion_wf,
)
from pydra_difusion.method.model import load_model
from pydra_difusion.settings import METHODS
from tests.helpers import TINY, gain_db, load, phantom, save_scan, toml

MULTIPROC = """
import sys
from pydra_difusion.interfaces import init_difusion_wf
workflow = init_difusion_wf(dwi_file=sys.argv[1], config_file=sys.argv[2], omp_nthreads=2)
workflow.base_dir = "."
workflow.run("MultiProc", {"n_procs": 2})
"""


def test_qsipreps_contract_under_multiproc(dwi, tmp_path):
    subprocess.run(
        [sys.executable, "-c", MULTIPROC, dwi, toml(tmp_path / "a.toml", **TINY)],
        cwd=tmp_path,
        check=True,
    )
    folder, raw = tmp_path / "difusion_wf" / "denoiser", phantom().noisy
    out = load(folder / "dwi_denoised.nii.gz")
    assert gain_db(phantom(), out) > 1
    assert load(folder / "dwi_noise.nii.gz").shape == raw.shape[:3]
    layers = {
        element.get("id") for element in ElementTree.parse(folder / "difusion_report.svg").iter()
    }
    assert {"moving-image", "fixed-image"} <= layers
    table, space = np.genfromtxt(folder / "dwi_nmse.txt", delimiter=",", names=True), (0, 1, 2)
    assert table["DiFusion_pre"] == pytest.approx(raw.mean(space), rel=1e-4)
    assert table["DiFusion_post"] == pytest.approx(out.mean(space), rel=1e-4)
    assert table["DiFusion_change"] == pytest.approx(
        abs(out - raw).mean(space) / raw.mean(space), rel=1e-4
    )


def test_threads_follow_n_procs_and_stay_out_of_the_hash(dwi):
    one, four = (pe.Node(DiFusion(in_file=dwi), name="node", n_procs=n) for n in (1, 4))
    assert four.interface.config.runtime.threads == 4
    assert one.inputs.get_hashval() == four.inputs.get_hashval()


def test_a_file_of_starting_weights_enters_the_hash(dwi, tmp_path):
    (weights := tmp_path / "start.safetensors").write_text("one")
    node = DiFusion(in_file=dwi, init=weights)
    before = node.inputs.get_hashval("content")
    weights.write_text("another")
    assert node.inputs.get_hashval("content") != before
    assert node.settings.init_file == weights
    assert DiFusion(init="random").settings.init == "random"


def test_memory_citation_and_methods_are_declared(dwi):
    assert (
        init_difusion_wf(dwi_file=dwi).get_node("denoiser").mem_gb
        < init_difusion_wf().get_node("denoiser").mem_gb
    )
    assert "preset fast" in init_difusion_wf(preset="fast").visit_desc()
    assert DiFusion._references[0]["tags"] == ["method"]


@pytest.mark.parametrize("kind", [DiFusion, DiFusionTrain, DiFusionSample, DiFusionEvaluate])
def test_a_node_has_a_version_and_describes_each_port(kind, monkeypatch):
    monkeypatch.setitem(config._config["execution"], "stop_on_unknown_version", "true")
    assert kind().version == __version__
    for spec in (kind.input_spec(), kind.output_spec()):
        assert [name for name, trait in spec.items() if not trait.desc] == []


@pytest.mark.parametrize("method", METHODS)
def test_every_key_that_is_cited_has_bibtex_with_whole_names(method):
    node = DiFusion(method=method)
    keys = re.findall(r"\[@(\w+)\]", node.methods_text)
    assert keys == re.findall(r"@\w+\{(\w+),", node.bibtex) != []
    for authors in re.findall(r"author = \{(.*)\}", node.bibtex):
        assert all(", " in name for name in authors.split(" and "))


def test_the_workflow_passes_on_the_files_that_it_is_given(dwi):
    inputs = init_difusion_wf(phase_file=dwi, mask=dwi).inputs.inputnode
    assert inputs.phase_file == inputs.mask_file == dwi
    assert DiFusion.memory_gb(has_phase=True) > DiFusion.memory_gb()


def test_the_declared_memory_covers_the_measured_peak_of_a_large_moving_scan(monkeypatch):
    monkeypatch.setattr("pydra_difusion.interfaces.nodes._TYPICAL_SHAPE", (145, 174, 145, 288))
    assert 9 < DiFusion.memory_gb() < 12


def test_a_node_trains_on_several_scans_as_the_command_does(difusion, beside_a_scan, tmp_path):
    scans = ["dwi.nii.gz", save_scan(tmp_path / "other.nii", phantom(seed=1))]
    difusion("train", *scans, "--out", "model.safetensors", "--threads", 1).succeeded()
    tables = {"bval_file": "dwi.bval", "bvec_file": ["dwi.bvec", "other.bvec"]}
    model = DiFusionTrain(in_file=scans, **tables).run().outputs.model_file
    assert load_model(model).losses.tolist() == load_model("model.safetensors").losses.tolist()
    assert len(load_model(model).warnings) == 2
    with pytest.raises(InputError, match="bval_file: has 3 files and in_file has 2"):
        DiFusionTrain(in_file=scans, bval_file=["dwi.bval"] * 3).run()


def test_new_code_enters_the_hash(dwi, monkeypatch):
    before = DiFusion(in_file=dwi).inputs.get_hashval()[1]
    monkeypatch.setattr("pydra_difusion.interfaces.specs.CODE_VERSION", "newer")
    assert DiFusion(in_file=dwi).inputs.get_hashval()[1] != before


def test_the_evaluation_node(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dwi = save_scan(tmp_path / "a.nii", phantom(6))
    outputs = (
        DiFusionEvaluate(
            in_file=dwi, config_file=toml(tmp_path / "a.toml", **TINY), denoised_files={"same": dwi}
        )
        .run()
        .outputs
    )
    arms = json.loads(Path(outputs.metrics).read_text())["arms"]
    assert arms["same"]["tensor"] == arms["raw"]["tensor"] != arms["difusion"]["tensor"]
    assert len(outputs.maps) == 18


@pytest.mark.parametrize(
    ("kind", "inputs"),
    [
        (DiFusion, {"noise_in": "dwi_noise.nii.gz"}),
        (DiFusion, {"out_report": "new/../dwi.bval"}),
        (DiFusionTrain, {"init": "dwi_model.safetensors"}),
        (DiFusionEvaluate, {"denoised_files": {"earlier": "dwi_denoised.nii.gz"}}),
    ],
)
def test_a_node_never_replaces_an_input(beside_a_scan, tmp_path, kind, inputs):
    for name in ("noise.nii.gz", "model.safetensors", "denoised.nii.gz"):
        shutil.copy("dwi.nii.gz", f"dwi_{name}")
    with pytest.raises(InputError, match="is an input"):
        kind(in_file="dwi.nii.gz", **inputs).run()


def test_the_denoising_node_runs_no_workflow(beside_a_scan, monkeypatch):
    monkeypatch.setitem(sys.modules, "pydra_difusion.execution", None)
    assert gain_db(phantom(), load(DiFusion(in_file="dwi.nii.gz").run().outputs.out_file)) > 0


@pytest.mark.parametrize("name", ["dwi.bvec", "dwi.json"])
def test_the_files_beside_a_scan_enter_the_hash(dwi, name):
    mapped = pe.MapNode(DiFusion(), iterfield=["in_file"], name="mapped")
    mapped.inputs.in_file = [str(dwi)]
    nodes = pe.Node(DiFusion(in_file=dwi), name="node"), mapped
    for node in nodes:
        node.config = copy.deepcopy(config._sections)

    def hashes():
        return {copy.deepcopy(node)._get_hashval()[1] for node in nodes}

    before = hashes()
    assert hashes() == before
    dwi.with_name(name).write_text("{}")
    assert hashes().isdisjoint(before)
