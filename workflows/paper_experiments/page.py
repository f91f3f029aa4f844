"""The page of the paper's experiments: for each, what it shows, its table and its figures."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from matplotlib.figure import Figure

from paper_experiments import figures, variations
from paper_experiments.illustration import Illustration
from paper_experiments.plan import EXPERIMENTS, Measured, Plan, Result, RunName
from paper_experiments.published import NOISY
from paper_experiments.tables import (
    Columns,
    metric_columns,
    snr_gain,
    table_1,
    table_of,
    unavailable_reasons,
)
from pydra_difusion.evaluation.acquisition import main_shell
from pydra_difusion.evaluation.metrics import Arms, lookup
from pydra_difusion.evaluation.similarity import contrast_kept, psnr_and_ssim
from pydra_difusion.evaluation.tensor_maps import RANGES
from pydra_difusion.method.diffusion.fusion import run_walk
from pydra_difusion.report import pictures
from pydra_difusion.report.canvas import robust_max
from pydra_difusion.report.page import render
from pydra_difusion.report.tables import Table
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.support.files import load_json

_RESIDUAL_CAPTION = "Below each image is what was removed from it, at twice the contrast."
_R_SQUARED = {
    "CSD, callosum": "model_fit.callosum.csd.self.r2",
    "CSD, semiovale": "model_fit.semiovale.csd.self.r2",
    "DTI, callosum": "model_fit.callosum.dti.self.r2",
    "DTI, semiovale": "model_fit.semiovale.dti.self.r2",
}
_MAP_PSNR = {m.upper(): f"tensor.ten_directions.{m}.psnr" for m in ("fa", "md", "rd", "ad")}
_MAP_SSIM = {heading: path.replace("psnr", "ssim") for heading, path in _MAP_PSNR.items()}
_BUNDLE = {
    "Streamlines": "bundle.streamlines",
    "Relative FBC": "bundle.relative_fbc",
    "Share kept": "bundle.share_kept",
}


class Section(NamedTuple):
    """One experiment, or one part of it."""

    title: str
    text: str
    table: Table | None = None
    figure: Figure | None = None
    unavailable: Sequence[str] = ()


def experiments_page(scale: str, sections: Sequence[Section]) -> str:
    """Render the page. `scale` says on what data, and at what size, the experiments were run."""
    title = "The experiments of Di-Fusion"
    return render("experiments.html", title=title, scale=scale, sections=sections)


@attrs.frozen(eq=False)
class Findings:
    """The results of a plan's runs. The method `_NAME` yields the sections of experiment NAME."""

    plan: Plan
    results: Mapping[RunName, Result]
    measured: Mapping[str, Measured]
    tissue: np.ndarray
    illustration: Illustration

    def sections(self) -> list[Section]:
        """The sections of the planned experiments, and then the illustrations of the method."""
        planned = [name for name in EXPERIMENTS if name in self.plan.experiments]
        sections = [section for name in planned for section in getattr(self, f"_{name}")()]
        return [*sections, *self._illustrations()]

    def _table_1(self) -> Iterator[Section]:
        plan = self.plan
        files = {
            (level, method): [plan.repeats_file(level)]
            if method == NOISY
            else [self.results[level, method, seed].denoised for seed in range(plan.rounds)]
            for level in plan.levels
            for method in plan.published.table_1
        }
        middle = plan.clean.shape[2] // 2
        columns = {"clean": [plan.clean[:, :, middle]] * len(plan.levels)}
        for (_, method), rounds in files.items():
            columns.setdefault(method, []).append(open_image(rounds[0]).read()[:, :, middle, 0])
        spread = (
            f" ± is the standard deviation over {plan.rounds} seeds." if plan.rounds > 1 else ""
        )
        yield Section(
            "Table 1: simulated repeats",
            "PSNR (dB) and SSIM (%) follow the authors: each series is scaled from its minimum to "
            "its maximum, and air counts. The last column is of the tissue alone, unscaled. "
            "The paper's figures are of fastMRI, and its Patch2Self saw two repeats where ours "
            f"sees all. The picture has one row for each level.{spread}",
            table_1(plan, files),
            figures.sheet(columns, [(0, plan.clean.max())] * len(plan.levels)),
        )

    def _comparison(self) -> Iterator[Section]:
        published = self.plan.published
        arms = self._arms("comparison")
        text = f"{self._against} {_RESIDUAL_CAPTION}"
        yield self._gallery_section("The methods side by side", text, self._scores(arms))
        yield Section(
            "Model fit",
            "R² of each run against its own values, which any smoothing across directions raises. "
            "Here and below, the paper's figures are of Stanford HARDI. The plots are of the "
            "callosum.",
            table_of(metric_columns(arms, _R_SQUARED), published.r_squared),
            figures.predictions(arms),
            unavailable_reasons(arms, "model_fit"),
        )
        yield Section(
            "SNR and CNR",
            "The rise over the raw scan's, with each slice scaled to [0, 1]. Flattening the air "
            "raises both, whatever happens in the brain. The bars are each run's median, "
            "quartiles, and 5th and 95th percentiles.",
            table_of(snr_gain(arms), published.snr_and_cnr, ".2f"),
            self._distributions(arms),
            unavailable_reasons(arms, "snr"),
        )
        yield Section(
            "DTI maps: PSNR",
            "Maps from each run's first ten directions, against those of all the raw data. "
            "That yardstick is noisy and favours a run that leaves the noise in: with few "
            "directions, even the truth can score below the raw scan.",
            table_of(metric_columns(arms, _MAP_PSNR), published.map_psnr, ".2f"),
            unavailable=unavailable_reasons(arms, "tensor"),
        )
        yield Section(
            "DTI maps: SSIM",
            "The same test. The pictures are FA, MD, AD and RD from all directions.",
            table_of(metric_columns(arms, _MAP_SSIM), published.map_ssim),
            self._maps(arms),
        )
        tracked = {name: found[0] for name in arms if (found := self.measured[name].tractograms)}
        yield Section(
            "Tractography",
            "Fibre-to-bundle coherence (FBC), and the share of streamlines that cleaning keeps.",
            table_of(metric_columns(arms, _BUNDLE)),
            pictures.bundles(tracked),
            unavailable_reasons(arms, "bundle"),
        )

    def _ablations(self) -> Iterator[Section]:
        names = [NOISY, *self.plan.groups["ablations"], variations.GAUSSIAN_SAMPLING]
        text = f"{self._against} {_RESIDUAL_CAPTION}"
        yield self._gallery_section("Ablations", text, self._scores(names) | self._steps(names))

    def _samplers(self) -> Iterator[Section]:
        names = self.plan.groups["samplers"]
        columns = self._scores(names, self._read(variations.DDPM)) | self._steps(names)
        del columns["Contrast kept"]  # it means nothing against a result that may have lost it
        text = "Figures are against DDPM's result. A PSNR of 100 stands for the same image."
        yield self._gallery_section("Samplers", text, columns)

    def _t_c(self) -> Iterator[Section]:
        arms = self._arms("t_c")
        yield self._gallery_section(
            "T_c",
            f"Training is longer in proportion to T_c. {self._against} The last four columns are "
            "R² against each run's own values.",
            self._scores(arms) | metric_columns(arms, _R_SQUARED),
        )

    def _csnr(self) -> Iterator[Section]:
        names = [NOISY, *self.plan.groups["csnr"]]
        seconds = self.illustration.seconds_a_step
        columns = self._scores(names) | self._steps(names)
        columns["Seconds a slice"] = {k: seconds * n for k, n in columns["Steps a slice"].items()}
        columns["Paper's seconds"] = variations.PUBLISHED_SECONDS
        yield Section(
            "CSNR and sampling time",
            f"The seconds are the steps times the {1000 * seconds:.1f} ms that one took on the "
            f"machine that made this page; the paper's are of an RTX 3090. {self._against}",
            table_of(columns),
            self._gallery(names[: 1 + len(self.plan.csnr)]),  # those of Run-Walk
        )

    def _volumes(self) -> Iterator[Section]:
        subsets = variations.subsets(self.plan.table)
        yield self._gallery_section(
            "Mixed b-values and fewer volumes",
            f"Each run is scored on the volumes of the last. {self._against}",
            self._scores([NOISY, *subsets], volumes=list(subsets.values())[-1]),
        )

    def _stage_1(self) -> Iterator[Section]:
        arms = self._arms("stage_1")
        yield self._gallery_section(
            "DDM2's first stage",
            f"Only that stage's training is shortened. {self._against} SNR and CNR are the rise "
            "over the raw scan's.",
            self._scores(arms) | snr_gain(arms),
        )

    def _illustrations(self) -> Iterator[Section]:
        yield Section(
            "Fusion",
            "The fused image λ₁ x + λ₂ x' is the volume itself at t = 1, and soon little else than "
            "the volume before it.",
            figure=figures.fusion(self.illustration),
        )
        yield Section(
            "The noise and the stop",
            'Left: the "Di-" noise of one volume, and a Gaussian of the same variance. Middle: '
            "b_x, which is large where little of a slice is brighter than the air. Right: the "
            "distance d_x along the whole chain; a slice stops once it exceeds CSNR.",
            figure=figures.noise_and_stop(self.illustration),
        )

    @property
    def _against(self) -> str:
        if self.plan.reference is None:
            return "Figures are against the raw scan, so they show drift and not quality."
        return "Figures are against the reference, over the tissue."

    @cached_property
    def _view(self) -> Viewpoint:
        return Viewpoint(open_scan(self.plan.scan))

    def _arms(self, experiment: str) -> Arms:
        """The metrics of the raw scan, and of an experiment's runs."""
        names = NOISY, *self.plan.groups[experiment]
        return {name: self.measured[name].figures for name in names}

    def _read(self, name: str, volumes: np.ndarray | None = None) -> np.ndarray:
        """Read a run's series, or only some `volumes`, which are indices into the whole scan."""
        data = self.plan.data if name == NOISY else open_image(self.results[name].denoised).read()
        present = variations.subsets(self.plan.table).get(name, np.arange(data.shape[3]))
        return data if volumes is None else data[..., np.isin(present, volumes)]

    def _read_example(self, name: str) -> np.ndarray:
        """Read a run's first volume of the main shell, which every smaller scan holds."""
        return self._read(name, main_shell(self.plan.table)[:1])[..., 0]

    def _scores(
        self,
        names: Iterable[str],
        truth: np.ndarray | None = None,
        volumes: np.ndarray | None = None,
    ) -> Columns:
        """PSNR, SSIM and the directional contrast kept, over the tissue of the weighted volumes."""
        plan = self.plan
        if truth is None:
            truth = plan.data if plan.reference is None else plan.reference
        if volumes is None:
            volumes = np.arange(plan.data.shape[3])
        table = plan.table.select(volumes)
        truth = truth[..., volumes]
        raw = plan.data[self.tissue][:, volumes]
        psnr = {}
        ssim = {}
        kept = {}
        for name in names:
            data = self._read(name, volumes)
            found = psnr_and_ssim(data, truth, self.tissue, table.weighted, plan.image.slice_axis)
            psnr[name] = found["psnr"]
            ssim[name] = 100 * found["ssim"]
            kept[name] = contrast_kept(data[self.tissue], raw, truth[self.tissue], table)
        return {"PSNR": psnr, "SSIM": ssim, "Contrast kept": kept}

    def _steps(self, names: Iterable[str]) -> Columns:
        """The mean number of sampling steps a slice, from which sampling's time follows."""
        steps = {NOISY: 0.0}
        for name in set(names) - {NOISY}:
            run = load_json(self.results[name].sidecar)
            chain = np.array(run_walk(*(run["settings"][key] for key in ("t_c", "t_r", "p"))))
            steps[name] = (chain[:, None] >= run["stopping_steps"]).sum(0).mean()
        return {"Steps a slice": steps}

    def _gallery_section(self, title: str, text: str, columns: Columns) -> Section:
        return Section(title, text, table_of(columns), self._gallery(columns["PSNR"]))

    def _gallery(self, names: Iterable[str]) -> Figure:
        """Draw one slice of each run, and below it its residual at twice the contrast."""
        planes = {name: self._view.plane(self._read_example(name)) for name in (NOISY, *names)}
        columns = {name: (plane, planes[NOISY] - plane) for name, plane in planes.items()}
        white = robust_max(planes[NOISY])
        ranges = [(0, white), (-white / 4, white / 4)]
        return figures.sheet(columns, ranges, self._view.aspect(self._view.axis))

    def _distributions(self, arms: Arms) -> Figure:
        signal = {name: self._read_example(name)[self.tissue].tolist() for name in arms}
        panels = {"signal in the tissue": signal}
        for ratio in ("snr", "cnr") if lookup(arms[NOISY], "snr.snr") else ():
            path = f"snr.{ratio}_scaled.per_volume"
            panels[ratio.upper()] = {name: lookup(arm, path) or [] for name, arm in arms.items()}
        return figures.distributions(panels)

    def _maps(self, arms: Arms) -> Figure | None:
        view = self._view
        columns = {
            name: [view.plane(open_image(file).read()[..., 0]) for file in files[: len(RANGES)]]
            for name in arms
            if (files := self.measured[name].maps)
        }
        ranges = [(0.0, high) for high in RANGES.values()]
        return figures.sheet(columns, ranges, view.aspect(view.axis)) if columns else None
