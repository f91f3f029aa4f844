"""Taking the noise floor out by the phase."""

import json

import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion import DifusionWarning, InputError, Runtime, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import complex_series, from_coils
from pydra_difusion.interfaces import DiFusion
from pydra_difusion.method.prepare.prepared import prepare_scan
from pydra_difusion.method.prepare.stored import load_estimate, save_estimate
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import TINY, load, save, save_scan, sidecar, toml

SCAN = make_phantom({1000: 6, 3500: 12}, 2, 10, (36, 40, 10))
TABLE = SCAN.gradients.bvals, SCAN.gradients.bvecs
Z = complex_series(SCAN)
DARK = SCAN.brain[..., None] & (SCAN.clean < 1.5 * SCAN.sigma)


def measured(data, coils=1):
    return prepare_scan(scan_from_arrays(data, *TABLE, None, 2, 50), Runtime(), coils)


def bias(values, where=DARK, scan=SCAN):
    return np.mean((values - scan.clean)[where]) / scan.sigma


def test_the_phase_takes_the_floor_away():
    out = denoise(abs(Z), *TABLE, phase=np.angle(Z), preset="fast", steps=30)
    assert bias(abs(Z)) > 0.5
    assert abs(bias(out)) < 0.1
    assert out.min() >= 0


@pytest.mark.parametrize("roughness", [1, 3, 10])
def test_no_signal_is_lost_to_a_rough_phase(roughness):
    prepared = measured(complex_series(SCAN, roughness))
    real, centre = prepared.stack.to_image(prepared.stack.data), np.zeros(Z.shape, bool)
    centre[14:22, 16:24] = True
    for where in (SCAN.brain[..., None], centre):
        assert abs(bias(real, where & (SCAN.clean > 2.5 * SCAN.sigma))) < 0.2


def test_noise_that_neighbours_share_does_not_bring_the_floor_back():
    noise = np.random.default_rng(0).normal(size=(*Z.shape, 2)) @ [1, 1j]
    noise = SCAN.sigma * (noise + np.roll(noise, 1, 0)) / np.sqrt(2)
    prepared = measured(SCAN.clean + noise)
    assert abs(bias(prepared.stack.to_image(prepared.stack.data), SCAN.clean < 1)) < 0.08


def test_every_form_gives_the_same_and_complex_in_is_complex_out():
    mask, exactly = SCAN.brain, TINY | {"precision": "float32"}
    both = denoise(Z, *TABLE, mask=mask, **exactly)
    assert both.dtype == np.complex64
    assert (both[~mask] == Z[~mask]).all()
    bright = mask[..., None] & (SCAN.clean > 6 * SCAN.sigma)
    assert np.median(abs(np.angle(both * Z.conj())[bright])) < 0.15
    for data, part in ((abs(Z), {"phase": np.angle(Z)}), (Z.real, {"imaginary": Z.imag})):
        out = denoise(data, *TABLE, mask=mask, **part, **exactly)
        assert out[bright] == pytest.approx(abs(both)[bright], abs=0.02 * SCAN.sigma)
        assert out[~mask] == pytest.approx(abs(Z)[~mask], rel=1e-5)


@pytest.mark.parametrize("top", [1, 2 * np.pi, 360, 4095, 30_000])
def test_a_magnitude_is_no_phase_on_any_scale(top):
    with pytest.raises(InputError, match="phase: does not look like a phase"):
        denoise(abs(Z), phase=abs(Z) * top / abs(Z).max())


def test_the_command_from_a_simulation_to_a_report(difusion, tiny, tmp_path):
    dwi, phase, out = (tmp_path / name for name in ("a.nii", "a_phase.nii", "out.nii"))
    words = ["simulate", "phantom", dwi, "--shape", 24, 28, 8, "--shells", "3000:12", "--phase"]
    difusion(*words).succeeded()
    options = ["--phase", phase, "--report", tmp_path / "a.html", *tiny]
    difusion("denoise", dwi, out, *options).succeeded()
    assert sidecar(out)["phase"]["from"] == "radians"
    air = load(tmp_path / "a_clean.nii") < 1
    assert load(out)[air].mean() < 0.3 * load(dwi)[air].mean()

    def refused(file, *cause):
        difusion("denoise", dwi, tmp_path / "b.nii", "--phase", file, *tiny).refused(file, *cause)

    refused(dwi, "the scan itself")
    refused(tmp_path / "a_clean.nii", "does not look like a phase")
    refused(save_scan(tmp_path / "other.nii"), "own grid")
    difusion("denoise", dwi, phase, "--phase", phase, "--force").refused("is an input")


def test_the_node_gives_qsiprep_a_complex_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dwi, config = save_scan(tmp_path / "a.nii", SCAN, Z), toml(tmp_path / "a.toml", **TINY)
    out = load(DiFusion(in_file=dwi, config_file=config).run().outputs.out_file)
    np.testing.assert_array_equal(out, denoise(Z, *TABLE, threads=1, **TINY))


def test_evaluate_gives_the_phase_to_every_arm(difusion, tiny, tmp_path):
    scan = make_phantom({3000: 5}, 1, 8, (24, 28, 8))
    z = complex_series(scan)
    real = save_scan(tmp_path / "real.nii", scan, z.real)
    imaginary, truth = (
        save(tmp_path / f"{n}.nii", a, scan.affine) for n, a in enumerate((z.imag, scan.clean))
    )
    words = ["--imaginary", imaginary, "--reference", truth, "--compare", "mppca", *tiny]
    difusion("evaluate", real, "--out", tmp_path / "out", *words).succeeded()
    arms = json.loads((tmp_path / "out" / "metrics.json").read_text())["arms"]
    psnr = {name: arm["reference"]["image"]["psnr"] for name, arm in arms.items()}
    assert min(psnr["difusion"], psnr["mppca"]) > psnr["raw"] + 2


def with_phase_of(z, magnitude):
    return (magnitude * np.exp(1j * np.angle(z))).astype(np.complex64)


def test_a_sum_of_squares_with_a_phase_is_denoised_as_a_magnitude_and_that_is_told():
    magnitude, options = from_coils(SCAN, 8).noisy, {"rician": True, "coils": 8, "preset": "fast"}
    with pytest.warns(DifusionWarning, match="phase was not used.*sum of squares"):
        out = denoise(magnitude, *TABLE, phase=np.angle(Z), **options)
    assert np.std(out - denoise(magnitude, *TABLE, **options)) < 0.02 * SCAN.sigma


def test_a_filtered_phase_is_ignored_by_every_task_and_comes_back_as_it_came(tmp_path):
    z = with_phase_of(ndimage.gaussian_filter(Z, (1.5, 1.5, 0, 0)), abs(Z))
    stored = save_estimate(tmp_path / "noise.safetensors", measured(z))
    prepared = load_estimate(stored, scan_from_arrays(z, *TABLE, None, 2, 50))
    assert "as if it had been filtered" in prepared.noise.notes[0]
    prepared.stack.data /= 2
    assert prepared.result(as_complex=True) == pytest.approx(z / 2, rel=1e-5)
