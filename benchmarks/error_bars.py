"""Whether the error bars are as large as the errors, and how often intervals hold the truth.

Every interval is two standard errors either side of the fit, and every standard error comes from
20 series: our draws, or the replicates of a wild bootstrap.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dipy.reconst.dti import TensorFit, design_matrix

from benchmarks.cases import retest
from benchmarks.running import Rows, denoised
from pydra_difusion import WithError, denoise
from pydra_difusion.evaluation.acquisition import Acquisition, positive
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.evaluation.uncertainty import angle_between, uncertainty_maps
from pydra_difusion.scan.gradients import Gradients

_DRAWS, _SHAPE, _SLAB = 20, (48, 56, 24), np.s_[:, :, 22:42]
_PROTOCOLS = {
    "6 directions": ({1000: 6}, 1),
    "30 directions": ({1000: 30}, 2),
    "two shells": ({1000: 30, 2500: 30}, 4),
}
_CASES = [(protocol, snr) for protocol in _PROTOCOLS for snr in (10, 20, 50)]
_ARMS = ("Our draws", "Bootstrap, raw", "Bootstrap, MP-PCA", "Bootstrap, ours")


class Fitted(NamedTuple):
    """The tensors of some voxels, and the maps of their uncertainty there."""

    fit: TensorFit
    maps: Mapping[str, np.ndarray]


def wild_bootstrap(data: np.ndarray, acquisition: Acquisition) -> Iterator[np.ndarray]:
    """(voxel, volume) `data` with the signs of a tensor's residuals drawn anew, scaled as HC2."""
    volumes, rng = acquisition.tensor_volumes, np.random.default_rng(0)
    design, signals = design_matrix(acquisition.gtab(volumes)), data[:, volumes]
    hat, logs = design @ np.linalg.pinv(design), np.log(positive(signals))
    residual = (logs - logs @ hat) / np.sqrt((1 - hat.diagonal()).clip(1e-6))
    for _ in range(_DRAWS):
        replicate = data.astype(float)
        replicate[:, volumes] = np.exp(logs @ hat + residual * rng.choice([-1, 1], logs.shape))
        yield replicate


def _ours(data: np.ndarray, table: Gradients) -> WithError:
    with warnings.catch_warnings(action="ignore"):
        return denoise(data, table.bvals, table.bvecs, error=True, draws=_DRAWS)


def _arms(
    data: np.ndarray, ours: WithError, table: Gradients, where: np.ndarray, folder: Path
) -> list[Fitted | None]:
    """One for each of `_ARMS`. A fit that leaves no residual has no bootstrap."""
    acquisition, every = Acquisition(np.eye(4), table), np.ones(where.sum(), bool)

    def fitted(signals: np.ndarray, draws: Iterable[np.ndarray]) -> Fitted:
        maps = uncertainty_maps(signals, draws, acquisition, every)
        return Fitted(acquisition.fit_tensor(signals), maps)

    drawn = fitted(ours.denoised[where], (draw[where] for draw in ours.draws))
    if len(acquisition.tensor_volumes) <= 7:
        return [drawn, None, None, None]
    others = data, denoised("mppca", data, table, folder), ours.denoised
    return [drawn, *(fitted(s[where], wild_bootstrap(s[where], acquisition)) for s in others)]


def _covered(one: Fitted, other: Fitted) -> dict[str, np.ndarray]:
    """Where two fits agree within their joint interval."""
    width = {name: np.hypot(one.maps[name], other.maps[name]) for name in one.maps}
    return {
        "FA": abs(one.fit.fa - other.fit.fa) <= 2 * width["fa_se"],
        "MD": abs(one.fit.md - other.fit.md) <= 2 * width["md_se"],
        "cone": angle_between(one.fit.evecs[..., 0], other.fit.evecs[..., 0]) <= width["cone"],
    }


def _shares(
    covered: list[dict[str, np.ndarray] | None], figures: Mapping[str, tuple[str, object]]
) -> list[list[str]]:
    return [
        [label, *(f"{arm[name][where].mean():.2f}" if arm else "none" for arm in covered)]
        for label, (name, where) in figures.items()
    ]


def _ratios(phantom: Phantom, error: np.ndarray, actual: np.ndarray) -> list[str]:
    predicted, actual = (np.mean(each**2, 3, float) for each in (error, actual))
    fifth = np.digitize(predicted, np.quantile(predicted[phantom.brain], [0.2, 0.4, 0.6, 0.8]))
    regions = *phantom.tissues.values(), *(phantom.brain & (fifth == n) for n in range(5))
    return [f"{np.sqrt(predicted[at].sum() / actual[at].sum()):.2f}" for at in regions]


_MEASURED: dict[tuple[str, int], tuple[list[str], list[list[str]]]] = {}


def _measured(protocol: str, snr: int, folder: Path) -> tuple[list[str], list[list[str]]]:
    """One phantom's row of the calibration, and its rows of the coverage. It is run only once."""
    if (protocol, snr) in _MEASURED:
        return _MEASURED[protocol, snr]
    phantom = make_phantom(*_PROTOCOLS[protocol], snr, _SHAPE, seed=100 + snr)
    table, brain, truth = phantom.gradients, phantom.brain, phantom.clean
    ours, white = _ours(phantom.noisy, table), phantom.tissues["white matter"][brain]
    assert ours.error is not None
    exact = dict.fromkeys(("fa_se", "md_se", "cone"), np.zeros(1))
    true = Fitted(Acquisition(np.eye(4), table).fit_tensor(truth[brain]), exact)
    arms = _arms(phantom.noisy, ours, table, brain, folder)
    figures = {
        "FA, white matter": ("FA", white),
        "FA, brain": ("FA", ...),
        "MD, white matter": ("MD", white),
        "MD, brain": ("MD", ...),
        "direction": ("cone", true.fit.fa > 0.4),
    }
    shares = _shares([arm and _covered(arm, true) for arm in arms], figures)
    _MEASURED[protocol, snr] = _ratios(phantom, ours.error, ours.denoised - truth), shares
    return _MEASURED[protocol, snr]


def calibration(folder: Path) -> Rows:
    """Predicted over actual RMS error, by tissue and by fifth of the predicted error."""
    yield ["Phantom", "SNR", "White", "Grey", "CSF", "Lowest fifth", "2nd", "3rd", "4th", "Highest"]
    for protocol, snr in _CASES:
        yield [protocol, str(snr), *_measured(protocol, snr, folder)[0]]


def coverage(folder: Path) -> Rows:
    """The share of voxels whose 95% interval holds the truth, or agrees with a second scan."""
    yield ["Case", "Figure", *_ARMS]
    for protocol in _PROTOCOLS:
        tables = [_measured(*case, folder)[1] for case in _CASES if case[0] == protocol]
        for place, rows in enumerate(zip(*tables, strict=True)):
            (label, *_), *columns = zip(*rows, strict=True)
            cells = ("none" if "none" in cell else " / ".join(cell) for cell in columns)
            yield ["" if place else protocol, label, *cells]
    case = retest(part=_SLAB)
    assert case.reference is not None
    assert case.white_matter is not None
    first, second = (
        _arms(data, _ours(data, case.table), case.table, case.white_matter, folder)
        for data in (case.data, case.reference)
    )
    figures = {"FA, white matter": ("FA", ...), "MD, white matter": ("MD", ...)}
    covered = [a and b and _covered(a, b) for a, b in zip(first, second, strict=True)]
    for place, row in enumerate(_shares(covered, figures | {"direction": ("cone", ...)})):
        yield ["" if place else "real repeat", *row]
