"""Scans with something to judge a result by: a known truth, a repeat, or hidden directions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.running import DATA, RETEST, read_scan
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.evaluation.reference import tensor_errors
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.noise.model import magnitude_mean
from pydra_difusion.scan.gradients import Gradients


class Case(NamedTuple):
    """A noisy series, and the figures of any result from it."""

    data: np.ndarray
    table: Gradients
    judge: Callable[[np.ndarray], dict[str, float]]
    reference: np.ndarray | None = None  # the truth, or a second scan
    white_matter: np.ndarray | None = None


def _white_matter(data: np.ndarray, acquisition: Acquisition, brain: np.ndarray) -> Regions:
    white = brain.copy()
    white[brain] = acquisition.fit_tensor(data[brain]).fa > 0.4
    return Regions({"white_matter": white}, {}, {})


def _bright(data: np.ndarray, table: Gradients) -> np.ndarray:
    mean = ndimage.uniform_filter(data[..., table.weighted].mean(3), 3)
    return ndimage.binary_erosion(mean > np.percentile(mean, 99) / 2)


def _against(
    raw: np.ndarray,
    reference: np.ndarray,
    table: Gradients,
    brain: np.ndarray,
    guide: np.ndarray,
    repeat: bool,
) -> Case:
    acquisition = Acquisition(np.eye(4), table)
    regions = _white_matter(guide, acquisition, brain)

    def error(data: np.ndarray) -> float:
        return np.mean((data[brain] - reference[brain])[:, table.weighted] ** 2, dtype=float)

    own = error(raw) / 2 if repeat else 0  # the reference's own noise

    def judge(out: np.ndarray) -> dict[str, float]:
        found = tensor_errors(out, raw, reference, acquisition, regions)
        gain = 10 * np.log10((error(raw) - own) / (error(out) - own))
        figures = {
            "gain, dB": gain,
            "contrast kept": found["contrast_kept"],
            "angle, °": found["angle"],
        }
        return figures if repeat else figures | {"FA error": found["fa_rmse"]}

    return Case(raw, table, judge, reference, regions.masks["white_matter"])


def retest(part: tuple[slice, ...] = ()) -> Case:
    """One real scan, or a `part` of it, judged by a second of the same head."""
    (raw, table), (repeat, _) = (read_scan(RETEST.with_name(f"run{n}.nii.gz")) for n in (1, 2))
    return with_repeat(raw, repeat, table, part)


def with_repeat(
    raw: np.ndarray, repeat: np.ndarray, table: Gradients, part: tuple[slice, ...] = ()
) -> Case:
    """Any scan, or a `part` of it, judged by its `repeat`."""
    both = ndimage.gaussian_filter(raw + repeat, (0.6, 0.6, 0.6, 0))
    brain = _bright(raw + repeat, table)
    return _against(raw[part], repeat[part], table, brain[part], both[part], repeat=True)


def with_floor(clean: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """The mean of endless noisy magnitudes: the signal with its floor."""
    return (sigma * magnitude_mean(clean / sigma)).astype(np.float32)


def known(phantom: Phantom, floor: bool = True) -> Case:
    """A phantom, judged by its noise-free magnitude, or without the `floor` by its true signal."""
    truth = with_floor(phantom.clean, phantom.sigma) if floor else phantom.clean
    return _against(
        phantom.noisy, truth, phantom.gradients, phantom.brain, phantom.clean, repeat=False
    )


def coil() -> Case:
    """Noise that is correlated in plane, and twice as strong at the back as at the front."""
    phantom = make_phantom(seed=4)
    sigma = phantom.sigma * np.linspace(4 / 3, 2 / 3, phantom.clean.shape[1])[:, None, None]
    noise = ndimage.gaussian_filter(
        np.random.default_rng(4).normal(size=(2, *phantom.clean.shape)), (0, 0.5, 0.5, 0, 0)
    )
    noise *= sigma / noise.std()
    raw = np.hypot(phantom.clean + noise[0], noise[1]).astype(np.float32)
    return _against(
        raw,
        with_floor(phantom.clean, sigma),
        phantom.gradients,
        phantom.brain,
        phantom.clean,
        repeat=False,
    )


def rare() -> Case:
    """Six lesions of 2³ voxels, and one slice of one volume at half its signal."""
    phantom, rng = make_phantom({1000: 20}, seed=5), np.random.default_rng(5)
    change = {name: np.zeros(phantom.clean.shape, bool) for name in ("lesion kept", "dropout kept")}
    deep = ndimage.binary_erosion(phantom.brain, iterations=6) & (phantom.clean[..., 0] < 1100)
    for corner in rng.permutation(np.argwhere(deep[:, :, :22]))[:6]:
        change["lesion kept"][*(slice(c, c + 2) for c in corner), 2:] = True
    change["dropout kept"][:, :, 25, 7] = phantom.brain[:, :, 25]
    raw = phantom.noisy + phantom.clean * (
        0.6 * change["lesion kept"] - 0.5 * change["dropout kept"]
    )

    def judge(out: np.ndarray) -> dict[str, float]:
        return {
            name: (out - phantom.clean)[at].mean() / (raw - phantom.clean)[at].mean()
            for name, at in change.items()
        }

    return Case(raw.clip(0), phantom.gradients, judge)


def hidden(name: str) -> Case:
    """A public scan, less some of its directions."""
    return less_some_directions(*read_scan(DATA / name / "dwi.nii.gz"))


def less_some_directions(raw: np.ndarray, table: Gradients) -> Case:
    """A scan less every fifth direction, judged by how well a tensor then predicts those."""
    unseen = np.flatnonzero(table.weighted)[1::5]
    shown = np.setdiff1d(np.arange(raw.shape[3]), unseen)
    tissue, whole = _bright(raw, table), Acquisition(np.eye(4), table)
    measured = raw[tissue][:, unseen]

    def error(data: np.ndarray) -> float:
        signals = data[tissue].clip(0.02 * measured.mean())
        b0 = signals[:, table.b0[shown]].mean(1)
        return abs(
            Acquisition(whole.affine, table.select(shown))
            .fit_tensor(signals)
            .predict(whole.gtab(unseen), S0=b0)
            - measured
        ).mean()

    return Case(
        raw[..., shown],
        table.select(shown),
        lambda out: {"error over raw's": error(out) / error(raw[..., shown])},
    )


CASES: dict[str, Callable[[], Case]] = {
    "real repeat": retest,
    "6 directions": lambda: known(make_phantom({1000: 6}, 1, seed=1)),
    "30 directions": lambda: known(make_phantom(seed=2)),
    "two shells": lambda: known(make_phantom({1000: 30, 2500: 60}, 6, 20, seed=3)),
    "uneven, correlated noise": coil,
    "SNR 200": lambda: known(make_phantom(snr=200, seed=6)),
    "moving head": lambda: known(moved(make_phantom(seed=9), 0.6)),
    "rare signal": rare,
    "Philips, 32 directions": lambda: hidden("philips_32dir"),
    "Canon, 12 directions": lambda: hidden("canon_12dir"),
    "Toshiba, 12 directions": lambda: hidden("toshiba_oblique_12dir"),
    "Prisma, sagittal": lambda: hidden("prisma_sagittal_20dir"),
    "spinal cord": lambda: hidden("cord_30dir"),
}
