"""Scans as users have them."""

import warnings

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pydra_difusion import DifusionWarning, InputError, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from tests.helpers import TINY, gain_db, phantom

SCAN = phantom(12, (32, 36, 12))
BVALS, BVECS = SCAN.gradients.bvals, SCAN.gradients.bvecs
pytestmark = pytest.mark.filterwarnings("error")


def run(data=SCAN.noisy, bvals=BVALS, bvecs=BVECS, **options):
    return denoise(data, bvals, bvecs, **TINY | options)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=float))) / SCAN.sigma


@pytest.fixture(scope="module")
def plain():
    return run()


@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e25])
def test_the_unit_does_not_matter(plain, scale):
    assert rms(run(SCAN.noisy * np.float32(scale)) / scale - plain) < 0.01


def test_no_table_is_needed(plain):
    assert rms(run(bvals=None, bvecs=None) - plain) < 0.1


def test_volumes_come_back_in_place():
    scan, order = phantom(12, (32, 36, 12), b0s=4), np.random.default_rng(0).permutation(16)
    out = run(scan.noisy[..., order], scan.gradients.bvals[order], scan.gradients.bvecs[order])
    assert gain_db(scan, out[..., np.argsort(order)]) > 2


@pytest.mark.parametrize("background", [50, 0])
def test_a_constant_volume_passes_through(background):
    data = SCAN.noisy.copy()
    data[..., 3] = np.where(SCAN.brain, 50, background)
    with pytest.warns(DifusionWarning, match=r"no signal in volume 3 "):
        out = run(data)
    np.testing.assert_array_equal(out[..., 3], data[..., 3])
    assert rms((out - SCAN.clean)[SCAN.brain][:, 4:]) < 0.8


def test_a_trace_volume_passes_through(plain):
    trace = SCAN.noisy[..., 1:].mean(3, keepdims=True)
    with pytest.warns(DifusionWarning, match=r"volume 13 \(counted from 0\).*trace"):
        out = run(np.concatenate([SCAN.noisy, trace], 3), [*BVALS, 1000], [*BVECS, (0, 0, 0)])
    assert (out[..., 13:] == trace).all()
    assert (out[..., :13] == plain).all()


@pytest.mark.parametrize(
    "part",
    [np.s_[3:, 1:, 1:, :], np.s_[:, :, 5:6], np.s_[:, :, 4:7], np.s_[..., 1:], np.s_[..., :6]],
)
def test_odd_shapes_are_denoised_to_the_last_voxel(part):
    data = SCAN.noisy[part]
    warnings.filterwarnings("ignore", "Denoising helps this scan little")
    out = run(data, None, None)
    assert (out[-1, -1, -1, 1:] != data[-1, -1, -1, 1:]).all()  # a lone b0 may be backed off
    assert (
        gain_db(
            attrs.evolve(
                SCAN,
                noisy=data,
                clean=SCAN.clean[part],
                brain=SCAN.brain[part[:3] if part[0] is not ... else ...],
            ),
            out,
        )
        > 0.7
    )


@pytest.mark.parametrize("count", [2, 3, 6])
def test_b0s_alone_are_denoised(count):
    scan = make_phantom({}, count, 15, (32, 36, 12))
    assert gain_db(scan, run(scan.noisy, np.zeros(count), None)) > 2


def test_550_volumes_are_denoised():
    scan = make_phantom({1000: 270, 2000: 270}, 10, 15, (20, 22, 8))
    assert gain_db(scan, run(scan.noisy, scan.gradients.bvals, None)) > 5


@pytest.mark.parametrize(
    "data",
    [
        np.ones((20, 20, 6, 5)),
        np.zeros((20, 20, 6, 5)),
        SCAN.noisy[:3, :3],
        (phantom(12, (56, 64, 36), snr=1e3).noisy * phantom(12, (56, 64, 36)).brain[..., None])[
            ..., :2
        ],
    ],
)
def test_a_scan_whose_noise_cannot_be_told_comes_back_unchanged(data):
    with pytest.warns(DifusionWarning) as caught:
        assert (run(data, None, None) == data).all()
    assert "returned unchanged" in str(caught[-1].message)


def test_a_noise_free_scan_comes_back_nearly_unchanged():
    with pytest.warns(DifusionWarning) as caught:
        assert abs(run(SCAN.clean) - SCAN.clean).mean() < 0.01 * SCAN.clean.mean()
    assert "does not look like raw data" in str(caught[0].message)


def test_zeros_stay_zero_and_do_no_harm():
    plain = denoise(SCAN.noisy, BVALS, BVECS, preset="fast")
    data = SCAN.noisy * SCAN.brain[..., None]
    data[:, :, 3], data[..., 4], data[:, :, 7, 9] = 0, 0, 0
    with pytest.warns(DifusionWarning, match=r"volume 4 \(counted from 0\).*empty"):
        out = denoise(data, BVALS, BVECS, preset="fast")
    assert (out[data == 0] == 0).all()
    assert rms((out - SCAN.clean)[data != 0]) < 1.1 * rms((plain - SCAN.clean)[data != 0])


@pytest.mark.parametrize("method", ["twin", "paper"])
def test_values_that_are_not_finite_come_back_and_harm_no_neighbour(method):
    data = SCAN.noisy.copy()
    data[16, 18, 6, 3], data[10, 10, 5, 0], data[20, 20, 4] = np.inf, -np.inf, np.nan
    with pytest.warns(DifusionWarning) as caught:
        out = run(data, method=method)
    assert "15 NaN or infinite values" in str(caught[0].message)
    finite = np.isfinite(data)
    np.testing.assert_array_equal(out[~finite], data[~finite])
    assert np.isfinite(out[finite]).all()
    if method == "twin":
        near = (out - SCAN.clean)[19:22, 19:22, 3:6]
        assert rms(near[np.isfinite(near)]) < 0.9


def test_signs_are_kept(plain):
    out = run(SCAN.clean + np.random.default_rng(0).normal(0, SCAN.sigma, SCAN.clean.shape))
    assert out.min() < 0 <= plain.min()


def test_outside_the_mask_nothing_changes():
    out = run(mask=SCAN.brain)
    assert (out[~SCAN.brain] == SCAN.noisy[~SCAN.brain]).all()
    assert gain_db(SCAN, out) > 2


@settings(max_examples=60)
@given(
    shape=st.tuples(
        *[st.sampled_from([1, 2, 7, 19, 22])] * 2, st.integers(1, 6), st.integers(1, 9)
    ),
    dtype=st.sampled_from(["u1", "i2", ">u2", "f2", "f4", "f8", "c8"]),
    exponent=st.integers(-20, 20),
    holes=st.sampled_from([0, 0, 0.3, 0.95]),
    table=st.sampled_from([None, "mixed", "b0", "short"]),
    method=st.sampled_from(["twin", "paper"]),
    axis=st.sampled_from([2, 2, 0, 1]),
    seed=st.integers(0, 9),
)
def test_any_array_gives_finite_output_of_its_shape_or_a_refusal(
    shape, dtype, exponent, holes, table, method, axis, seed
):
    rng = np.random.default_rng(seed)
    data = rng.normal(100 * (seed % 2), 10, shape) * (rng.random(shape) >= holes)
    data = (data * 10.0**exponent if dtype in ("f4", "f8") else abs(data)).astype(dtype)
    bvals = (
        None
        if table is None
        else rng.choice([0, 5, 1000, 3000], shape[3] - (table == "short")) * (table != "b0")
    )
    bvecs = None if table is None else rng.normal(size=(3, shape[3])) * rng.integers(0, 4, shape[3])
    with warnings.catch_warnings(action="ignore", category=DifusionWarning):
        if shape[3] == 1 or table == "short":
            with pytest.raises(InputError):
                run(data, bvals, bvecs)
            return
        out = run(
            data,
            bvals,
            bvecs,
            method=method,
            slice_axis=axis,
            steps=2,
            t_r=1,
            p=300,
            rician=seed > 6,
        )
    assert (out.shape, out.dtype) == (shape, np.complex64 if dtype == "c8" else np.float32)
    assert np.isfinite(out).all()
