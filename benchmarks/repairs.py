"""What each of `twin`'s repairs earns: the same model, sampled with one of them left out."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage

from benchmarks.cases import with_floor
from benchmarks.running import Rows
from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.trust import outliers
from pydra_difusion.scan.series import Scan, scan_from_arrays

_PHANTOMS = (({1000: 12}, 10), ({1000: 16, 3000: 16}, 25))
_SHAPE = (52, 60, 24)
#: Each loud and rare signal's factor, its size in voxels, and whether it is in one volume only.
_RARE = {
    "bright spot": (1.8, (1, 1, 1), False),
    "dark lesion": (0.5, (3, 3, 1), False),
    "spike": (4.0, (1, 1, 1), True),
    "local dropout": (0.3, (9, 9, 1), True),
    "dim slice": (0.9, (*_SHAPE[:2], 1), True),
}


def _places(phantom: Phantom) -> dict[str, np.ndarray]:
    """Where each rare signal is: each kind in slices of its own, at six places in the brain."""
    rng, found = np.random.default_rng(0), {}
    deep = ndimage.binary_erosion(phantom.brain, iterations=3) & (phantom.clean[..., 0] < 1500)
    for kind, (name, (_, size, one_volume)) in enumerate(_RARE.items()):
        found[name] = np.zeros(phantom.clean.shape, bool)
        for z in (7 + kind, 12 + kind):
            for x, y in rng.permutation(np.argwhere(deep[:, :, z]))[:3]:
                box = (
                    slice(max(c - n // 2, 0), c + n // 2 + 1)
                    for c, n in zip((x, y), size, strict=False)
                )
                found[name][*box, z, rng.integers(2, 14) if one_volume else slice(2, None)] = True
        found[name] &= phantom.brain[..., None]
    return found


def _variants() -> Iterator[tuple[str, AbstractContextManager[object]]]:
    yield "none", nullcontext()
    for name in ("patches", "spikes"):
        yield name, mock.patch.object(outliers, f"_exclude_{name}")
    yield (
        "slice means",
        mock.patch.object(outliers, "mean_over", lambda images, _: images[:, 0, 0] * 0),
    )


def _figures(shells: dict[float, int], snr: float) -> Iterator[tuple[str, dict[str, float]]]:
    phantom, settings = (
        make_phantom(shells, 2, snr, _SHAPE, 11),
        Settings(preset="fast", detail=0, rician=False),
    )
    places, table, sigma = _places(phantom), phantom.gradients, phantom.sigma
    changed = phantom.clean * np.prod([np.where(places[n], _RARE[n][0], 1) for n in _RARE], 0)
    raw = np.hypot(*np.random.default_rng(1).normal([changed, 0 * changed], sigma))
    plain, truth = (with_floor(clean, sigma) for clean in (phantom.clean, changed))
    dark = phantom.brain & (phantom.clean[..., table.shells[-1]].mean(3) < 2 * sigma)

    def scan() -> Scan:
        return scan_from_arrays(raw, table.bvals, table.bvecs, None, 2, 50)

    def fibres(series: np.ndarray) -> np.ndarray:
        shell = series[phantom.callosum][:, table.shells[0]]
        return shell - shell.mean(1, keepdims=True)

    measured = prepare_scan(scan(), Runtime())
    model = pipeline.train_model([lambda: measured], settings, Runtime())
    for name, variant in _variants():
        with variant:
            pipeline.apply_model(
                each := PreparedScan.of(scan(), measured.noise, measured.motion),
                model,
                settings,
                Runtime(),
            )
        out = each.result(as_complex=False)
        before, after = (np.mean((x - truth)[phantom.brain] ** 2) for x in (raw, out))
        yield (
            name,
            {
                "gain, dB": 10 * np.log10(before / after),
                "contrast": np.sum(fibres(out) * fibres(truth)) / np.sum(fibres(truth) ** 2),
                **{
                    n: (out - plain)[at].mean() / (raw - plain)[at].mean()
                    for n, at in places.items()
                },
                "bias in the dark, σ": (out - raw)[dark][:, table.shells[-1]].mean() / sigma,
            },
        )


def ablate(folder: Path) -> Rows:
    """The mean over two phantoms of each figure."""
    first, second = (dict(_figures(*phantom)) for phantom in _PHANTOMS)
    yield ["Left out", *first["none"]]
    for name, figures in first.items():
        yield [name, *(f"{(value + second[name][key]) / 2:.3f}" for key, value in figures.items())]
