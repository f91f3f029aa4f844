"""What a release stored still opens. Never regenerate the files in formats/."""

import shutil
import tomllib

import attrs
import numpy as np
import pytest

from pydra_difusion import Runtime, Settings, denoise, load_config
from pydra_difusion.evaluation.metrics import load_metrics, tidy_table
from pydra_difusion.method.migrate import migrate_sidecar
from pydra_difusion.method.model import load_model
from pydra_difusion.method.pipeline import apply_model, train_model
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.report.study.rows import Row
from pydra_difusion.report.tables import check_table
from pydra_difusion.support.archive import read_archive, write_archive
from pydra_difusion.support.files import digest, load_json
from tests.helpers import ROOT, load, phantom
from tests.method.scans import prepared

V1, V2, V3, V4 = (ROOT / "tests" / "formats" / f"v{version}" for version in (1, 2, 3, 4))


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize(
    ("release", "name"),
    [
        (V1, "twin"),
        (V1, "paper"),
        (V2, "twin"),
        (V2, "blend"),
        (V3, "twin"),
        (V3, "regression"),
        (V4, "twin"),
    ],
)
def test_models_give_what_they_gave(release, name):
    """But for what is given back of their residual, which is no part of a model."""
    table = phantom().gradients
    out = denoise(
        phantom().noisy,
        table.bvals,
        table.bvecs,
        model=release / f"{name}.safetensors",
        precision="float32",
    )
    then, raw = load(release / f"{name}_slice.nii.gz")[..., 0], phantom().noisy[:, :, 5, 3]
    assert np.std(out[:, :, 5, 3] - then) < 0.25 * np.std(raw - then)
    assert np.mean(out[:, :, 5, 3] - then) == pytest.approx(0, abs=0.01 * phantom().sigma)


def test_the_former_names_of_a_pretrained_models_arrays_and_its_status_are_migrated(tmp_path):
    model = train_model([prepared], Settings(preset="fast"), Runtime())
    arrays, description = read_archive(model.save(tmp_path / "now"), "model", 4)
    former = {
        name.replace("conditioning", "told").replace("noise_correlation", "colour"): array
        for name, array in arrays.items()
    }
    assert {"network.told.0.bias", "colour"} <= former.keys()
    del description["skip_reason"]
    description["warnings"] = [["The scan was left out of training: it is empty."]]
    opened = load_model(write_archive(tmp_path / "then", "model", former, description, 3))
    assert (opened.weights.keys(), opened.extras.keys()) == (
        model.weights.keys(),
        model.extras.keys(),
    )
    assert opened.skip_reason == "it is empty"


def test_a_checkpoint_resumes(tmp_path):
    shutil.copy(V1 / "step-00000012.safetensors", tmp_path)
    config, stored = load_config(V1 / "settings.toml"), Checkpoints(tmp_path).latest()["losses"]
    scan = prepared()
    model = train_model([lambda: scan], config.settings, config.runtime, Checkpoints(tmp_path))
    assert model.losses[:12].tolist() == stored.tolist()
    whole = load_model(V1 / "twin.safetensors").losses
    assert len(model.losses) == len(whole)
    assert model.losses[12:].mean() == pytest.approx(whole[12:].mean(), rel=0.3)


def test_settings_open_whole():
    config = load_config(V1 / "settings.toml")
    assert None not in attrs.astuple(config.settings)
    assert (config.settings.csnr, config.evaluation.folds, config.slurm.tasks["Train"].args) == (
        0.9,
        4,
        ("--qos=long",),
    )


def test_a_request_under_a_tasks_former_name_still_applies(tmp_path):
    file = tmp_path / "cluster.toml"
    file.write_text("[slurm.tasks.SampleShare]\ncpus = 3\n[slurm.tasks.RunBlur]\ncpus = 5")
    tasks = load_config(file).slurm.tasks
    assert {name: tasks[name].cpus for name in tasks} == {"SampleShard": 3, "MeasureArm": 5}


def test_metrics_and_sidecar_open():
    assert "difusion\ttensor\twhite_matter.fa\t" in tidy_table(
        load_metrics(V1 / "metrics.json")["arms"]
    )
    assert len(check_table(migrate_sidecar(load_json(V1 / "sidecar.json"))).rows) == 4


def test_a_model_of_version_2_names_its_start():
    assert load_model(V2 / "twin.safetensors").start_sha256 == digest(V1 / "twin.safetensors")


def test_settings_and_a_sidecar_of_version_2_open_whole():
    settings, record = (
        load_config(V2 / "settings.toml").settings,
        migrate_sidecar(load_json(V2 / "sidecar.json")),
    )
    assert (settings.init_file.name, settings.coils, settings.align) == (
        "twin.safetensors",
        "auto",
        False,
    )
    assert (record["format_version"], len(check_table(record).rows)) == (2, 5)


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("release", [V1, V2])
def test_earlier_versions_imply_full_strength_unless_more_detail_is_asked_for(release):
    assert load_config(release / "settings.toml").settings.detail == 0
    assert load_config(release / "settings.toml", detail=0.8).settings.detail == 0.8
    model = load_model(release / "twin.safetensors")
    for asked, detail in ((None, 0), (0.8, 0.8)):
        outcome = apply_model(prepared(), model, Settings(detail=asked), Runtime())
        assert outcome.settings.detail == detail <= outcome.calibration.detail.kept


def test_the_files_of_version_3_open_whole():
    config, record = (
        load_config(V3 / "settings.toml"),
        migrate_sidecar(load_json(V3 / "sidecar.json")),
    )
    assert (config.settings.extent, config.settings.detail, config.evaluation.draws) == (
        "5,5,3",
        None,
        5,
    )
    assert (record["format_version"], len(check_table(record).rows)) == (3, 5)
    row = Row.of("run", record, load_json(V3 / "quality.json"), None)
    assert row.figures["detail_kept"] == record["detail"]["kept"] > 0.7
    assert row.figures["snr_b0"] > 10


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("release", [V1, V2, V3])
def test_earlier_versions_keep_the_noise_floor_unless_its_removal_is_asked_for(release):
    stored = tomllib.loads((release / "settings.toml").read_text())
    assert load_config(release / "settings.toml").settings.rician == stored.get("rician", False)
    model = load_model(release / "twin.safetensors")
    for asked in (None, True):
        outcome = apply_model(prepared(), model, Settings(rician=asked), Runtime())
        assert outcome.floor_removed == bool(asked)


def test_the_files_of_version_4_open_whole():
    settings, record = (
        load_config(V4 / "settings.toml").settings,
        migrate_sidecar(load_json(V4 / "sidecar.json")),
    )
    assert (settings.resolved().rician, settings.coils, settings.detail) == (True, "auto", 0.5)
    metrics = load_metrics(V4 / "metrics.json")
    row = Row.of("run", record, None, metrics)
    assert (record["format_version"], metrics["format_version"]) == (4, 3)
    assert row.figures["worth_fa"] == record["worth"]["fa"] > 1
    assert "difusion\tworth\tfa\t" in tidy_table(metrics["arms"])
