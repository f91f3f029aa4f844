"""The function, the command, the Pydra workflow and the Nipype nodes are one denoiser."""

import contextlib
import io
import json
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from pydra_difusion import InputError, Runtime, Settings, denoise
from pydra_difusion.cli import main
from pydra_difusion.evaluation.scanner import complex_series
from pydra_difusion.execution import submit
from pydra_difusion.interfaces import DiFusion, DiFusionSample, DiFusionTrain
from pydra_difusion.method.record import own_record
from pydra_difusion.scan.formats import holds_table, open_image, write_image
from pydra_difusion.scan.gradients import fsl_to_world
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import beside, write_gradients
from pydra_difusion.support.files import load_json
from pydra_difusion.workflows import Denoise
from tests.helpers import TINY, phantom, save, save_scan, toml

SETTINGS = TINY | {"seed": 5, "csnr": 0.9}
SMALL = phantom(6, (20, 22, 6))
FIELDS = {
    "PhaseEncodingDirection": "j-",
    "TotalReadoutTime": 0.0425,
    "SliceTiming": [0, 1.5, 0.5, 2, 1, 2.5],
    "Manufacturer": "Some Maker",
}


class Result(NamedTuple):
    values: np.ndarray
    warnings: list
    image: Path | None = None
    tables: tuple = (None, None)
    sidecar: dict | None = None
    residual: Path | None = None

    @classmethod
    def of(cls, image, sidecar, tables, residual):
        record = load_json(sidecar)
        return cls(open_image(image).read(), record["warnings"], image, tables, record, residual)


def function(dwi, phase=None, model=None, **settings):
    source = open_scan(dwi)
    given = source.image.read(), source.gradients.bvals, source.gradients.bvecs
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        angles = phase and open_image(phase).read()
        out = denoise(*given, phase=angles, model=model, threads=1, **SETTINGS, **settings)
    return Result(out, [str(warning.message) for warning in caught])


def command(dwi, **options):
    """It writes the format that it is given, and the user keeps any files of gradients."""
    out = f"out{''.join(dwi.suffixes)}"
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    words += ["--config", "a.toml", "--threads", "1", "-q", "--residual", "residual.nii"]
    with contextlib.redirect_stderr(io.StringIO()) as err:
        if main(["denoise", str(dwi), out, *words]) == 2:
            raise InputError(err.getvalue())
    tables = [None if holds_table(out) else beside(dwi, end) for end in (".bval", ".bvec")]
    return Result.of(out, "out.json", tables, "residual.nii")


def workflow(dwi, phase=None, model=None, **settings):
    chosen = {"settings": Settings(**SETTINGS, **settings), "runtime": Runtime(threads=1)}
    made = submit(Denoise(dwi=dwi, phase=phase, model=model, with_residual=True, **chosen), "work")
    return Result.of(made.denoised, made.sidecar, (made.out_bval, made.out_bvec), made.residual)


def node(dwi, kind=DiFusion, **inputs):
    inputs = {f"{k}_file" if k in ("phase", "model") else k: v for k, v in inputs.items()}
    made = kind(in_file=dwi, config_file="a.toml", residual=True, **inputs).run().outputs
    return Result.of(
        made.out_file, made.sidecar, (made.out_bval, made.out_bvec), made.residual_image
    )


def two_nodes(dwi):
    model = DiFusionTrain(in_file=dwi, config_file="a.toml").run().outputs.model_file
    return node(dwi, DiFusionSample, model=model)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toml(tmp_path / "a.toml", **SETTINGS)


@pytest.fixture(params=[command, workflow, node, two_nodes])
def form(request):
    return request.param


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A model, and what it makes of the small scan."""
    dwi = save_scan(tmp_path_factory.mktemp("trained") / "dwi.nii", SMALL)
    with contextlib.chdir(dwi.parent):
        config = toml(dwi.with_name("a.toml"), **SETTINGS)
        model = DiFusionTrain(in_file=dwi, config_file=config).run().outputs.model_file
    return model, function(dwi, model=model).values


@pytest.mark.parametrize("ending", [".nii.gz", ".hdr", ".mif", ".mih", ".nrrd", ".nhdr", ".mgz"])
def test_every_format_gives_the_same_image_table_and_metadata(trained, tmp_path, ending):
    """Each format has its table and its fields in its header, if that has a place for them."""
    (model, expected), dwi, table = trained, tmp_path / f"scan{ending}", SMALL.gradients
    rows = np.c_[table.bvecs @ fsl_to_world(SMALL.affine).T, table.bvals]
    write_image(dwi, SMALL.noisy, SMALL.affine, rows, FIELDS)
    if not holds_table(dwi):
        write_gradients(dwi, table)
    if not open_image(dwi).fields:
        beside(dwi, ".json").write_text(json.dumps(FIELDS))
    assert abs(expected - SMALL.noisy).mean() > SMALL.sigma / 20
    for route in (function, command, workflow, node):
        made = route(dwi, model=model)
        np.testing.assert_allclose(made.values, expected, atol=0.01)
        if route is function:
            continue
        result = open_scan(made.image, *made.tables)
        np.testing.assert_allclose(result.image.affine, SMALL.affine, atol=1e-4)
        np.testing.assert_allclose(result.gradients.bvals, table.bvals, atol=0.01)
        np.testing.assert_allclose(result.gradients.bvecs, table.bvecs, atol=1e-6)
        assert made.sidecar == FIELDS | own_record(made.sidecar)
        assert (open_image(made.residual).read() == SMALL.noisy - made.values).all()
    if open_image(dwi).fields:
        assert open_image(f"out{ending}").fields.items() >= FIELDS.items()


@pytest.mark.parametrize("output_type", ["real", "complex"])
def test_the_same_signed_and_complex_results(trained, tmp_path, output_type):
    z = complex_series(SMALL, roughness=0)
    dwi = save_scan(tmp_path / "dwi.nii", SMALL, abs(z))
    given = {"phase": save(tmp_path / "phase.nii", np.angle(z), SMALL.affine), "model": trained[0]}
    expected = function(dwi, **given, output_type=output_type).values
    air = SMALL.clean < 1
    if output_type == "real":
        clipped = function(dwi, **given).values
        np.testing.assert_array_equal(expected.clip(0), clipped)
        assert abs(expected[air].mean()) < clipped[air].mean() / 2
    else:
        bright = SMALL.clean > 8 * SMALL.sigma
        assert np.median(abs(np.angle(expected * z.conj())[bright])) < 0.3
    for route in (command, workflow, node):
        made = route(dwi, **given, output_type=output_type)
        np.testing.assert_array_equal(made.values, expected)
        residual = open_image(made.residual).read()[air]
        assert abs(residual.mean()) < 0.1 * SMALL.sigma < residual.std()  # it has no floor
        with pytest.raises(InputError, match="has no phase"):
            route(dwi, output_type=output_type)


def test_the_same_bytes_and_warnings(form, dwi):
    data = phantom().noisy.copy()
    data[5, 5, 5, 5], data[..., 7] = np.nan, 0
    expected, made = function(save_scan(dwi, data=data)), form(dwi)
    np.testing.assert_array_equal(made.values, expected.values)
    assert made.warnings == expected.warnings
    assert len(made.warnings) == 2


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (phantom().noisy[..., :9], "13 b-values"),
        (np.random.default_rng(0).uniform(-np.pi, np.pi, (24, 28, 10, 13)), "phase image"),
    ],
)
def test_the_same_refusals(form, dwi, data, cause):
    for each in (function, form):
        with pytest.raises(InputError, match=cause):
            each(save_scan(dwi, data=data))


def test_a_lone_volume_is_refused_or_in_a_pipeline_passed_through(form, dwi):
    save_scan(dwi, data=phantom().noisy[..., 0])
    if form is command:
        with pytest.raises(InputError, match="one volume"):
            form(dwi)
    else:
        out, said, *_ = form(dwi)
        assert (out.squeeze() == phantom().noisy[..., 0]).all()
        assert "returned unchanged" in said[0]
