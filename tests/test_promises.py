"""What a release made, or offered, stays usable. Never regenerate the files in formats/."""

import importlib
import shutil

import attrs
import pytest

from pydra_difusion import denoise, load_config
from pydra_difusion.evaluation.metrics import load_metrics, tidy_table
from pydra_difusion.files import load_json
from pydra_difusion.method.checkpoint import Checkpoints
from pydra_difusion.method.denoising import train_model
from pydra_difusion.method.model import load_model
from pydra_difusion.report.tables import check_table
from tests.helpers import ROOT, load, phantom
from tests.method.test_denoising import prepared

V1 = ROOT / "tests" / "formats" / "v1"
PUBLIC = {
    "": "CODE_VERSION DifusionError DifusionWarning EvaluationSettings InputError Runtime "
    "Settings denoise load_config",
    ".tasks": "CompareReference EstimateNoise FindRegions MapTensor MeasureModelFit "
    "MeasureSnr Sample TrackBundle Train TrainShared",
    ".workflows": "Denoise Evaluate TrainModel",
    ".execution": "Cluster Container Resources SlurmWorker make_worker submit",
    ".interfaces": "DiFusion DiFusionEvaluate DiFusionSample DiFusionTrain init_difusion_wf "
    "use_in_qsiprep",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_released_names_remain(module):
    found = importlib.import_module(f"pydra_difusion{module}")
    assert set(PUBLIC[module].split()) <= set(found.__all__) & set(dir(found))


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("method", ["twin", "paper"])
def test_models_give_what_they_gave(method):
    table = phantom().gradients
    out = denoise(
        phantom().noisy,
        table.bvals,
        table.bvecs,
        model=V1 / f"{method}.safetensors",
        precision="float32",
    )
    assert out[:, :, 5, 3] == pytest.approx(
        load(V1 / f"{method}_slice.nii.gz")[..., 0], abs=0.05 * phantom().sigma
    )


def test_a_checkpoint_resumes(tmp_path):
    shutil.copy(V1 / "step-00000012.safetensors", tmp_path)
    config, stored = load_config(V1 / "settings.toml"), Checkpoints(tmp_path).latest()["losses"]
    model = train_model([prepared], config.settings, config.runtime, Checkpoints(tmp_path))
    assert model.losses[:12].tolist() == stored.tolist()
    assert model.losses == pytest.approx(load_model(V1 / "twin.safetensors").losses, rel=0.01)


def test_settings_open_whole():
    config = load_config(V1 / "settings.toml")
    assert None not in attrs.astuple(config.settings)
    assert (config.settings.csnr, config.evaluation.folds, config.slurm.tasks["Train"].args) == (
        0.9,
        4,
        ("--qos=long",),
    )


def test_metrics_and_sidecar_open():
    assert "difusion\ttensor\twhite_matter.fa\t" in tidy_table(
        load_metrics(V1 / "metrics.json")["arms"]
    )
    assert len(check_table(load_json(V1 / "sidecar.json")).rows) == 4
