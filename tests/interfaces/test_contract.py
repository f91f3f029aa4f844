"""The function, the command, the Pydra workflow and the Nipype nodes are one denoiser."""

import contextlib
import io
import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion import InputError, Runtime, Settings, denoise
from pydra_difusion.cli import main
from pydra_difusion.execution import submit
from pydra_difusion.interfaces import DiFusion, DiFusionSample, DiFusionTrain
from pydra_difusion.workflows import Denoise
from tests.helpers import TINY, load, phantom, save_scan, sidecar, toml

SETTINGS = TINY | {"seed": 5, "csnr": 0.9}


def function(dwi):
    tables = [np.loadtxt(dwi.with_name(name)) for name in ("dwi.bval", "dwi.bvec")]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        out = denoise(nib.load(dwi).dataobj, *tables, threads=1, **SETTINGS)
    return out, [str(warning.message) for warning in caught]


def command(dwi):
    with contextlib.redirect_stderr(io.StringIO()) as err:
        if (
            main(["denoise", str(dwi), "out.nii", "--config", "a.toml", "--threads", "1", "-q"])
            == 2
        ):
            raise InputError(err.getvalue())
    return load("out.nii"), sidecar("out.nii")["warnings"]


def workflow(dwi):
    outputs = submit(
        Denoise(dwi=dwi, settings=Settings(**SETTINGS), runtime=Runtime(threads=1)), "work"
    )
    return load(outputs.denoised), sidecar(outputs.denoised)["warnings"]


def node(dwi, kind=DiFusion, **inputs):
    outputs = kind(in_file=dwi, config_file="a.toml", **inputs).run().outputs
    return load(outputs.out_file), json.loads(Path(outputs.sidecar).read_text())["warnings"]


def two_nodes(dwi):
    return node(
        dwi,
        DiFusionSample,
        model_file=DiFusionTrain(in_file=dwi, config_file="a.toml").run().outputs.model_file,
    )


@pytest.fixture(params=[command, workflow, node, two_nodes])
def form(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toml(tmp_path / "a.toml", **SETTINGS)
    return request.param


def test_the_same_bytes_and_warnings(form, dwi):
    data = phantom().noisy.copy()
    data[5, 5, 5, 5], data[..., 7] = np.nan, 0
    expected, told = function(save_scan(dwi, data=data))
    out, said = form(dwi)
    np.testing.assert_array_equal(out, expected)
    assert said == told
    assert len(told) == 2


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
        out, said = form(dwi)
        assert (out.squeeze() == phantom().noisy[..., 0]).all()
        assert "returned unchanged" in said[0]
