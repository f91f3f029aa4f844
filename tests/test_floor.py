"""The noise floor: taken out by the phase, or by the moments of a magnitude."""

import json

import numpy as np
import pytest

from pydra_difusion import DifusionWarning, InputError, Runtime, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import complex_series, from_coils
from pydra_difusion.interfaces import DiFusion
from pydra_difusion.method.noise.model import magnitude_variance, remove_floor
from pydra_difusion.method.preparation import prepare_scan
from pydra_difusion.scan.phase import to_radians
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import TINY, load, phantom, save, save_scan, sidecar, toml

SCAN = make_phantom({1000: 6, 3500: 12}, 2, 10, (36, 40, 10))
TABLE = SCAN.gradients.bvals, SCAN.gradients.bvecs
Z = complex_series(SCAN)
DARK = SCAN.brain[..., None] & (SCAN.clean < 1.5 * SCAN.sigma)
TURN = np.random.default_rng(0).uniform(-np.pi, np.pi, 5000).astype("f4")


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
    mask = SCAN.brain
    both = denoise(Z, *TABLE, mask=mask, **TINY)
    assert both.dtype == np.complex64
    assert (both[~mask] == Z[~mask]).all()
    bright = mask[..., None] & (SCAN.clean > 6 * SCAN.sigma)
    assert np.median(abs(np.angle(both * Z.conj())[bright])) < 0.15
    for data, part in ((abs(Z), {"phase": np.angle(Z)}), (Z.real, {"imaginary": Z.imag})):
        out = denoise(data, *TABLE, mask=mask, **part, **TINY)
        assert out[bright] == pytest.approx(abs(both)[bright], abs=0.02 * SCAN.sigma)
        assert out[~mask] == pytest.approx(abs(Z)[~mask], rel=1e-5)


@pytest.mark.parametrize(
    ("stored", "unit"),
    [
        (TURN, "radians"),
        (TURN % (2 * np.pi), "radians"),
        (np.degrees(TURN), "degrees"),
        (np.round(1000 * TURN), "milliradians"),
        (np.floor(TURN / np.pi * 4096), "-4096..4095"),
        (np.floor((TURN / np.pi + 1) * 2048), "0..4095"),
    ],
    ids=range(6),
)
def test_the_unit_is_told_from_the_range(stored, unit):
    phase = stored.copy()
    assert to_radians("phase", phase) == unit
    assert np.exp(1j * phase) == pytest.approx(np.exp(1j * TURN), abs=0.003)


def test_a_stated_unit_wins_unless_it_cannot_be():
    assert to_radians("phase", phase := np.array([-2.0, 1.0]), "deg") == "degrees"
    assert phase == pytest.approx(np.radians([-2, 1]))
    with pytest.raises(InputError, match="said to be in radians"):
        to_radians("phase", np.degrees(TURN), "rad")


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


def test_the_moments_of_eight_coils_match_a_simulation():
    signal = np.array([1, 2, 5, 100])
    magnitude = np.sqrt(np.random.default_rng(0).noncentral_chisquare(16, signal**2, (400_000, 4)))
    assert magnitude_variance(magnitude.mean(0), 8) == pytest.approx(magnitude.var(0), abs=0.01)
    assert remove_floor(magnitude.mean(0), 8) == pytest.approx(signal, abs=0.02)


@pytest.mark.parametrize("coils", [1, 4, 16])
def test_the_coils_are_counted_in_the_air(coils):
    prepared = measured(from_coils(SCAN, coils).noisy, "auto")
    assert prepared.noise.coils == pytest.approx(coils, rel=0.1)
    assert np.median(prepared.noise.sigma) == pytest.approx(SCAN.sigma, rel=0.06)


def test_with_no_air_the_coils_cannot_be_counted():
    prepared = measured(SCAN.noisy * SCAN.brain[..., None], "auto")
    assert prepared.noise.coils == 1
    assert "coils could not be counted, since" in prepared.warnings[-1]


def test_the_floor_of_many_coils_is_removed_and_a_wrong_count_is_told():
    scan = from_coils(phantom(12, (36, 40, 10), snr=12), 8)
    with pytest.warns(DifusionWarning, match=r"air is like that of [78]\.\d"):
        rician = denoise(scan.noisy, scan.gradients.bvals, rician=True, preset="fast")
    out = denoise(scan.noisy, scan.gradients.bvals, rician=True, coils=8, preset="fast")
    assert abs(bias(out, scan.brain, scan)) < 0.1 < 0.9 < bias(rician, scan.brain, scan)


@pytest.mark.parametrize(("stored", "lost"), [(np.floor, 0.5), (np.round, 0), (np.asarray, 0)])
def test_values_whose_fraction_was_cut_off_are_told_from_rounded_ones(stored, lost):
    scan = phantom(20, (56, 64, 24))
    data = stored(scan.noisy * 5 / scan.sigma)
    assert (
        prepare_scan(scan_from_arrays(data, None, None, None, 2, 50), Runtime()).noise.truncation
        == lost
    )
