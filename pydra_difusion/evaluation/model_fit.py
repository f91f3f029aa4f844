"""Cross-validated R² of DTI and CSD: against the same data, and against raw volumes held out."""

from collections.abc import Sequence

import numpy as np

from pydra_difusion.evaluation.acquisition import TENSOR_DIRECTIONS, Acquisition
from pydra_difusion.evaluation.deconvolution import Deconvolution
from pydra_difusion.evaluation.metrics import MODELS, REGIONS
from pydra_difusion.evaluation.regions import Regions, Voxels
from pydra_difusion.settings import EvaluationSettings
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

_PLOTTED_POINTS = 400


def make_folds(acquisition: Acquisition, settings: EvaluationSettings) -> list[np.ndarray]:
    """Split the main shell into folds. With several shells, decay with b would inflate R²."""
    shell = acquisition.main_shell
    shuffled = np.random.default_rng(settings.seed).permutation(shell)
    folds = [np.sort(shuffled[fold :: settings.folds]) for fold in range(settings.folds)]
    left = min(acquisition.directions(np.setdiff1d(shell, fold)) for fold in folds)
    if left < TENSOR_DIRECTIONS or len(shell) < settings.folds:
        raise UnavailableError(
            f"Holding out a fold of the {len(shell)} directions leaves {left}, and a model "
            "needs six."
        )
    return folds


def scored_voxels(regions: Regions, settings: EvaluationSettings) -> dict[str, Voxels]:
    """The voxels of each region that R² is taken in, and those that give CSD its response."""
    present = [name for name in (*REGIONS, "response") if name in regions.masks]
    return {name: regions.sample(name, settings.region_voxels, settings.seed) for name in present}


def r_squared(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each voxel's squared Pearson correlation over volumes; 0 if negative or undefined."""
    a, b = (x - x.mean(1, keepdims=True) for x in (predicted.astype(float), measured.astype(float)))
    size = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    varies = size > 1e-10 * abs((predicted * measured).sum(1, dtype=float))
    return np.divide((a * b).sum(1), size, out=np.zeros(len(a)), where=varies).clip(0, 1) ** 2


def model_fit(
    raw: dict[str, np.ndarray],
    denoised: dict[str, np.ndarray],
    blind: Sequence[dict[str, np.ndarray]],
    acquisition: Acquisition,
    regions: Regions,
    settings: EvaluationSettings,
) -> Json:
    """Both kinds of R², from (voxel, volume) signals at the `scored_voxels` of each region.

    `blind` holds, for each fold, the result of denoising without that fold's volumes. If there
    are none, the denoiser has seen them, and the held-out figures are only approximate.
    """
    folds = make_folds(acquisition, settings)
    shell = acquisition.main_shell
    unseen = [  # with zeros for the fold, so that they have the raw scan's columns
        {name: np.insert(x, fold - np.arange(len(fold)), 0, axis=1) for name, x in signals.items()}
        for fold, signals in zip(folds, blind, strict=False)
    ]
    found: Json = {
        "b_value": np.median(acquisition.table.bvals[shell]),
        "csd_order": min(acquisition.order(np.setdiff1d(shell, fold)) for fold in folds),
    }

    def score(region: str, model: str) -> Json:
        for needed in (region, "response") if model == "csd" else (region,):
            if needed not in regions.masks:
                return {"unavailable": regions.reasons[needed]}
        own = _predict(model, region, [denoised] * len(folds), folds, acquisition)
        held_out = _predict(model, region, unseen, folds, acquisition) if unseen else own
        return {
            "self": _score(own, denoised[region][:, shell]),
            "held_out": _score(held_out, raw[region][:, shell]),
        }

    return found | {name: {model: score(name, model) for model in MODELS} for name in REGIONS}


def _predict(
    model: str,
    region: str,
    sources: Sequence[dict[str, np.ndarray]],
    folds: list[np.ndarray],
    acquisition: Acquisition,
) -> np.ndarray:
    """Predict each fold of the main shell from the other volumes of its one of `sources`."""
    shell = acquisition.main_shell
    predicted = np.zeros((len(sources[0][region]), len(shell)))
    for source, fold in zip(sources, folds, strict=True):
        shown = acquisition.with_b0(np.setdiff1d(shell, fold))
        signals = source[region].astype(float)
        hidden = acquisition.gtab(fold)
        if model == "dti":
            fit = acquisition.fit_tensor(signals, shown)
            # The tensor gives decay only; its scale is that which best fits the shown volumes.
            decay = fit.predict(acquisition.gtab(shown), S0=1.0)
            scale = (decay * signals[:, shown]).sum(1) / (decay**2).sum(1)
            guess = scale[:, None] * fit.predict(hidden, S0=1.0)
        else:
            csd = Deconvolution(acquisition, source["response"], shown, acquisition.order(shown))
            try:
                s0 = csd.scale * csd.model.response_scaling
                guess = csd.model.predict(csd.fit(signals), gtab=hidden, S0=s0)
            except np.linalg.LinAlgError:  # a response with no direction can predict only the mean
                guess = signals[:, np.setdiff1d(shell, fold)].mean(1, keepdims=True)
        predicted[:, np.searchsorted(shell, fold)] = guess
    return predicted


def _score(predicted: np.ndarray, measured: np.ndarray) -> Json:
    r2 = r_squared(predicted, measured)
    plotted = np.random.default_rng(0).permutation(predicted.size)[:_PLOTTED_POINTS]
    return {
        "r2": r2.mean(),
        "rmse": np.sqrt(np.mean((predicted - measured) ** 2)),
        "voxels": len(r2),
        "detail": {
            "r2": r2,
            "measured": measured.ravel()[plotted],
            "predicted": predicted.ravel()[plotted],
        },
    }
