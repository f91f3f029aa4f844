"""The page of the paper's experiments: for each, what it shows, its table and its figures."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from matplotlib.figure import Figure

from pydra_difusion.evaluation.experiments import scores, variations
from pydra_difusion.evaluation.experiments.illustration import Illustration
from pydra_difusion.evaluation.experiments.plan import EXPERIMENTS, Measured, Plan, Result, RunName
from pydra_difusion.evaluation.experiments.published import NOISY
from pydra_difusion.evaluation.metrics import Arms, lookup
from pydra_difusion.evaluation.tensor_maps import RANGES
from pydra_difusion.report import experiment_figures as figures
from pydra_difusion.report import experiment_tables as tables
from pydra_difusion.report import pictures
from pydra_difusion.report.page import render
from pydra_difusion.report.tables import Table, reasons
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.support.files import load_json

_RESIDUAL_CAPTION = "Below each image is what was removed from it, at twice the contrast."


class Section(NamedTuple):
    """One experiment, or one part of it."""

    title: str
    text: str
    table: Table | None = None
    figures: Sequence[Figure | None] = ()
    unavailable: Sequence[str] = ()


def experiments_page(scale: str, sections: Sequence[Section]) -> str:
    """`scale` says on what, and at what size, the experiments were run."""
    title = "The experiments of Di-Fusion"
    return render("experiments.html", title=title, scale=scale, sections=sections)


@attrs.frozen(eq=False)
class Findings:
    """All that a plan's runs gave. Each experiment has a method, which gives its sections."""

    plan: Plan
    results: Mapping[RunName, Result]
    measured: Mapping[str, Measured]
    tissue: np.ndarray
    illustration: Illustration

    def sections(self) -> list[Section]:
        """Those of the planned experiments, and then the illustrations of the method."""
        parts = [*(name for name in EXPERIMENTS if name in self.plan.experiments), "method"]
        return [section for name in parts for section in getattr(self, f"_{name}")()]

    def _table_1(self) -> Iterator[Section]:
        plan, middle = self.plan, self.plan.clean.shape[2] // 2
        columns = {"clean": [plan.clean[:, :, middle]] * len(plan.levels)}
        for method in plan.published.table_1:
            files = [
                plan.repeats_file(n) if method == NOISY else self.results[n, method, 0].denoised
                for n in plan.levels
            ]
            columns[method] = [open_image(file).read()[:, :, middle, 0] for file in files]
        yield Section(
            "Table 1: simulated repeats",
            "PSNR (dB) and SSIM (%) follow the authors: each series is scaled from its minimum to "
            "its maximum, and air counts. The last column is of the tissue alone, unscaled. "
            "The paper's figures are of fastMRI, and its Patch2Self saw two repeats where ours "
            "sees all. The picture has one row for each level."
            + f" ± is the standard deviation over {plan.rounds} seeds."
            * (plan.rounds > 1),
            tables.table_1(plan, self.results),
            [figures.sheet(columns, [(0, plan.clean.max())] * len(plan.levels))],
        )

    def _comparison(self) -> Iterator[Section]:
        methods = list(self.plan.groups["comparison"])
        arms = self._arms([NOISY, *methods])
        yield Section(
            "The methods side by side",
            f"{self._against} {_RESIDUAL_CAPTION}",
            tables.table_of(self._scored(arms)),
            [self._gallery(methods)],
        )
        yield Section(
            "Model fit",
            "R² of each run against its own values, which any smoothing across directions raises. "
            "Here and below, the paper's figures are of Stanford HARDI. The plots are of the "
            "callosum.",
            tables.table_of(tables.r_squared(arms), self.plan.published.r_squared),
            [figures.predictions(arms)],
            reasons(arms, "model_fit"),
        )
        yield Section(
            "SNR and CNR",
            "The rise over the raw scan's, with each slice scaled to [0, 1]. Flattening the air "
            "raises both, whatever happens in the brain. The bars are each run's median, "
            "quartiles, and 5th and 95th percentiles.",
            tables.table_of(tables.rise_of_snr(arms), self.plan.published.snr_and_cnr, ".2f"),
            [self._distributions(arms)],
            reasons(arms, "snr"),
        )
        yield Section(
            "DTI maps: PSNR",
            "Maps from each run's first ten directions, against those of all the raw data. "
            "That yardstick is noisy and favours a run that leaves the noise in: with few "
            "directions, even the truth can score below the raw scan.",
            tables.table_of(
                tables.ten_directions(arms, "psnr"), self.plan.published.map_psnr, ".2f"
            ),
            unavailable=reasons(arms, "tensor"),
        )
        yield Section(
            "DTI maps: SSIM",
            "The same test. The pictures are FA, MD, AD and RD from all directions.",
            tables.table_of(tables.ten_directions(arms, "ssim"), self.plan.published.map_ssim),
            [self._maps(arms)],
        )
        tracked = {name: found[0] for name in arms if (found := self.measured[name].tractograms)}
        yield Section(
            "Tractography",
            "Fibre-to-bundle coherence (FBC), and the share of streamlines that cleaning keeps.",
            tables.table_of(tables.bundles(arms)),
            [pictures.bundles(tracked)],
            reasons(arms, "bundle"),
        )

    def _ablations(self) -> Iterator[Section]:
        names = [*self.plan.groups["ablations"], variations.GAUSSIAN_SAMPLING]
        table = tables.table_of(tables.joined(self._scored([NOISY, *names]), self._steps(names)))
        yield Section(
            "Ablations", f"{self._against} {_RESIDUAL_CAPTION}", table, [self._gallery(names)]
        )

    def _samplers(self) -> Iterator[Section]:
        names = list(self.plan.groups["samplers"])
        # The contrast kept means nothing against a result that may have lost it.
        scored = {
            name: {"PSNR": found["PSNR"], "SSIM": found["SSIM"]}
            for name, found in self._scored(names, self._read(variations.DDPM)).items()
        }
        yield Section(
            "Samplers",
            "Figures are against DDPM's result. A PSNR of 100 stands for the same image.",
            tables.table_of(tables.joined(scored, self._steps(names))),
            [self._gallery(names)],
        )

    def _t_c(self) -> Iterator[Section]:
        names = list(self.plan.groups["t_c"])
        r_squared = tables.r_squared(self._arms([NOISY, *names]))
        yield Section(
            "T_c",
            f"Training is longer in proportion to T_c. {self._against} The last four columns are "
            "R² against each run's own values.",
            tables.table_of(tables.joined(self._scored([NOISY, *names]), r_squared)),
            [self._gallery(names)],
        )

    def _csnr(self) -> Iterator[Section]:
        names, theirs = list(self.plan.groups["csnr"]), variations.published_seconds()
        steps, each = self._steps(names), self.illustration.seconds_a_step
        seconds = {
            name: {
                "Seconds a slice": each * steps[name]["Steps a slice"],
                "Paper's seconds": theirs.get(name),
            }
            for name in steps
        }
        yield Section(
            "CSNR and sampling time",
            f"The seconds are the steps times the {1000 * each:.1f} ms that one took on the "
            f"machine that made this page; the paper's are of an RTX 3090. {self._against}",
            tables.table_of(tables.joined(self._scored(steps), steps, seconds)),
            [self._gallery(names[: len(self.plan.csnr)])],
        )

    def _volumes(self) -> Iterator[Section]:
        subsets = variations.subsets(self.plan.table)
        yield Section(
            "Mixed b-values and fewer volumes",
            f"Each run is scored on the volumes of the last. {self._against}",
            tables.table_of(self._scored([NOISY, *subsets], shown=list(subsets.values())[-1])),
            [self._gallery(subsets)],
        )

    def _stage_1(self) -> Iterator[Section]:
        names = list(self.plan.groups["stage_1"])
        rises = tables.rise_of_snr(self._arms([NOISY, *names]))
        rises = {NOISY: dict.fromkeys(rises[names[0]]), **rises}
        yield Section(
            "DDM2's first stage",
            f"Only that stage's training is shortened. {self._against} SNR and CNR are the rise "
            "over the raw scan's.",
            tables.table_of(tables.joined(self._scored([NOISY, *names]), rises)),
            [self._gallery(names)],
        )

    def _method(self) -> Iterator[Section]:
        yield Section(
            "Fusion",
            "The fused image λ₁ x + λ₂ x' is the volume itself at t = 1, and soon little else than "
            "the volume before it.",
            figures=[figures.fusion(self.illustration)],
        )
        yield Section(
            "The noise and the stop",
            'Left: the "Di-" noise of one volume, and a Gaussian of the same variance. Middle: '
            "b_x, which is large where little of a slice is brighter than the air. Right: the "
            "distance d_x along the whole chain; a slice stops once it exceeds CSNR.",
            figures=[figures.noise_and_stop(self.illustration)],
        )

    @property
    def _against(self) -> str:
        if self.plan.reference is None:
            return "Figures are against the raw scan, so they show drift and not quality."
        return "Figures are against the reference, over the tissue."

    @cached_property
    def _view(self) -> Viewpoint:
        return Viewpoint(open_scan(self.plan.scan))

    def _arms(self, names: Iterable[str]) -> Arms:
        return {name: self.measured[name].figures for name in names}

    def _read(self, name: str, shown: np.ndarray | None = None) -> np.ndarray:
        """A run's series, or those of the whole scan's volumes that are `shown`."""
        data = self.plan.data if name == NOISY else open_image(self.results[name].denoised).read()
        held = variations.subsets(self.plan.table).get(name, np.arange(data.shape[3]))
        return data if shown is None else data[..., np.isin(held, shown)]

    def _scored(
        self, names: Iterable[str], truth: np.ndarray | None = None, shown: np.ndarray | None = None
    ) -> tables.Figures:
        plan = self.plan
        if truth is None:
            truth = plan.data if plan.reference is None else plan.reference
        shown = np.arange(plan.data.shape[3]) if shown is None else shown
        given = plan.data[..., shown], truth[..., shown], plan.table.select(shown), self.tissue
        axis = plan.image.slice_axis
        return {name: scores.compare(self._read(name, shown), *given, axis) for name in names}

    def _steps(self, names: Iterable[str]) -> dict[str, dict[str, float]]:
        sidecars = {name: load_json(self.results[name].sidecar) for name in names}
        steps = {NOISY: 0} | {name: scores.steps_taken(run) for name, run in sidecars.items()}
        return {name: {"Steps a slice": count} for name, count in steps.items()}

    def _gallery(self, names: Iterable[str]) -> Figure:
        volume = variations.largest_shell(self.plan.table)[:1]  # which every smaller scan holds
        planes = {n: self._view.plane(self._read(n, volume)[..., 0]) for n in (NOISY, *names)}
        return figures.with_residuals(planes[NOISY], planes, self._view.aspect())

    def _distributions(self, arms: Arms) -> Figure:
        volume = variations.largest_shell(self.plan.table)[:1]
        signal = {name: self._read(name, volume)[self.tissue, 0].tolist() for name in arms}
        panels = {"signal in the tissue": signal}
        for ratio in ("snr", "cnr") if lookup(arms[NOISY], "snr.snr") else ():
            path = f"snr.{ratio}_scaled.per_volume"
            panels[ratio.upper()] = {name: lookup(arm, path) or [] for name, arm in arms.items()}
        return figures.distributions(panels)

    def _maps(self, arms: Arms) -> Figure | None:
        columns = {
            name: [
                self._view.plane(open_image(file).read()[..., 0]) for file in found[: len(RANGES)]
            ]
            for name in arms
            if (found := self.measured[name].maps)
        }
        scales = [(0.0, top) for top in RANGES.values()]
        return figures.sheet(columns, scales, self._view.aspect()) if columns else None
