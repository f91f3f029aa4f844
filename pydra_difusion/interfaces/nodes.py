"""Nipype interfaces. The denoising nodes compute in place; the others run a Pydra workflow."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, ClassVar

import attrs
from nipype.external.due import BibTeX
from nipype.interfaces.base import Bunch, SimpleInterface

from pydra_difusion.interfaces import specs
from pydra_difusion.interfaces.citations import bibtex, with_keys
from pydra_difusion.method.config import Config, load_config
from pydra_difusion.method.entry import DIFUSION
from pydra_difusion.method.model import Model, load_model
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.report.methods import planned_methods
from pydra_difusion.scan.delivery import Delivery
from pydra_difusion.scan.formats import open_image, stem
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.limits import memory_for_error, memory_for_motion, memory_needed
from pydra_difusion.scan.outputs import Outputs, claim_outputs, recorded_outputs, stale_tables
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Settings
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike, copy, write_text
from pydra_difusion.support.version import __version__

_TYPICAL_SHAPE = (128, 128, 80, 100)
#: The port for each field of `ScanFiles`.
_SCAN_PORTS = (
    *("in_file", "bval_file", "bvec_file", "mask"),
    *("phase_file", "imaginary_file", "metadata_file"),
)


class _Node(SimpleInterface):
    _references: ClassVar = [{"entry": BibTeX(bibtex(DIFUSION)), "tags": ["method"]}]
    _version = __version__

    @staticmethod
    def memory_gb(
        dwi_file: PathLike | None = None, has_phase: bool = False, with_error: bool = False
    ) -> float:
        """Estimate a node's ``mem_gb``, for this scan if it can be read, or else a large one."""
        shape = _TYPICAL_SHAPE
        with suppress(InputError):
            if dwi_file:
                image = open_image(dwi_file)
                shape = image.shape
                has_phase = has_phase or image.is_complex
        memory = 1.25 * memory_needed(shape, has_phase) + memory_for_motion(shape)
        memory += with_error * memory_for_error(shape, has_phase)
        return round(0.5 + memory / 1e9, 1)

    @property
    def config(self) -> Config:
        """The settings that the inputs amount to."""
        given = self._given
        names = given.keys() & {*attrs.fields_dict(Settings), "device"}
        settings = {name: given[name] for name in names}
        config = load_config(given.get("config_file"), **settings, threads=self.inputs.num_threads)
        # Left to auto, every node would take the one card, and the scheduler would not know.
        use_gpu = given.get("use_gpu", config.runtime.device != "auto")
        on_cpu = attrs.evolve(config.runtime, device="cpu")
        return config if use_gpu else attrs.evolve(config, runtime=on_cpu)

    @property
    def settings(self) -> Settings:
        """The settings that will apply. With a model, the method and the preset are its own."""
        model = self._model
        return model.settings.sampled_as(self.config.settings) if model else self.config.settings

    @property
    def methods_text(self) -> str:
        """How the node will denoise, in Markdown that cites as ``[@key]``."""
        return with_keys(planned_methods(self.settings, self._model), self.settings.method)

    @property
    def bibtex(self) -> str:
        """The entries that `methods_text` cites."""
        return "".join(f"{bibtex(cited)}\n" for cited in self.settings.entry.citations)

    @property
    def _given(self) -> dict[str, Any]:
        """The inputs that are set, as plain values."""
        return self.inputs.get_traitsfree()

    @property
    def _model(self) -> Model | None:
        file = self._given.get("model_file")
        return load_model(file) if file else None

    @property
    def _scan(self) -> ScanFiles:
        return ScanFiles._make(map(self._given.get, _SCAN_PORTS))

    def _claim(
        self, paths: list[Path], stale: Sequence[Path] = ()
    ) -> AbstractContextManager[Outputs]:
        """Claim the outputs. A node replaces its earlier ones, but no file that it reads."""
        given = specs.files_in(self._given | {"out_report": None})
        inputs = [*given, *self.inputs.side_files(), self.config.settings.init_file]
        here = paths[0].parent
        # Nipype empties a node's folder before a retry, so checkpoints must lie beside it.
        work_in = here.parent if (here / "_inputs.pklz").exists() else here
        return claim_outputs(paths, inputs, force=True, stale=stale, work_in=work_in)

    def _plan(
        self, prefix: Path, draws: int = 0, **others: Path | None
    ) -> tuple[Delivery, list[Path]]:
        """Plan the results as NIfTI, and list the earlier files that would not describe them."""
        files = self._scan
        settings = self.config.settings
        source = files.open(settings.b0_threshold)
        image = Path(f"{prefix}_denoised.nii.gz")
        sidecar = Path(f"{prefix}_denoised.json")
        delivery = Delivery.plan(
            files, source, settings.output_type, image, sidecar, draws, True, **others
        )
        stale = stale_tables(image, files, source, settings.b0_threshold)
        return delivery, stale + delivery.earlier_draws


class DiFusionTrain(_Node):
    """Train one model on one scan, or on several of one protocol.

    Examples
    --------
    >>> DiFusionTrain(in_file="dwi.nii.gz", preset="fast").config.settings.preset
    'fast'
    """

    input_spec = specs.TrainInputs
    output_spec = specs.TrainOutputs

    def _run_interface(self, runtime: Bunch) -> Bunch:
        from pydra_difusion.execution import submit
        from pydra_difusion.workflows import TrainModel

        config = self.config
        lists = dict(zip(ScanFiles._fields, map(self._per_scan, _SCAN_PORTS), strict=True))
        lists["noise_in"] = self._per_scan("noise_in")
        task = TrainModel(**lists, settings=config.settings, runtime=config.runtime)
        model_file = Path(runtime.cwd, f"{stem(self.inputs.in_file[0]).name}_model.safetensors")
        with self._claim([model_file]) as outputs:
            copy(submit(task, outputs.work_dir).model, outputs.staged(model_file))
        self._results["model_file"] = model_file
        return runtime

    def _per_scan(self, port: str) -> list[PathLike | None]:
        files = self._given.get(port) or [None]
        count = len(self.inputs.in_file)
        if len(files) not in (1, count):
            cause = f"has {len(files)} files and in_file has {count}"
            raise InputError(port, cause, "Give one for all series, or one for each")
        return files * (count // len(files))


class DiFusion(_Node):
    """Train and sample in one node, which keeps QSIPrep's contract for a denoiser.

    A series that cannot be denoised, such as a lone volume, passes through with a warning.

    Examples
    --------
    >>> outputs = DiFusion(in_file="dwi.nii.gz", preset="fast").run().outputs
    >>> Path(outputs.out_file).name
    'dwi_denoised.nii.gz'
    """

    input_spec: type[specs.ReportingInputs] = specs.ReportingInputs
    output_spec = specs.DenoiseOutputs

    def _run_interface(self, runtime: Bunch) -> Bunch:
        from pydra_difusion.method.files import denoise_files
        from pydra_difusion.report.reportlets import confounds_csv, flicker_svg

        config = self.config
        files = self._scan
        draws = self.inputs.draws or 0
        if self.inputs.error or draws:
            require_error_bars(self.settings.method, draws)
        prefix = Path(runtime.cwd, stem(files.dwi).name)
        sigma = Path(f"{prefix}_noise.nii.gz")
        asked = {
            kind: Path(f"{prefix}_{kind}.nii.gz")
            for kind in ("error", "residual")
            if getattr(self.inputs, kind)
        }
        delivery, stale = self._plan(prefix, draws, sigma=sigma, **asked)
        report = Path(runtime.cwd, self.inputs.out_report)
        confounds = Path(f"{prefix}_nmse.txt")
        with self._claim([*delivery.paths, report, confounds], stale) as outputs:
            staged = delivery.moved(outputs.staged)
            given = self._given.get("noise_in"), self._given.get("model_file")
            denoise_files(
                [files], [staged], *given, config.settings, config.runtime, outputs.work_dir
            )
            source = files.open(config.settings.b0_threshold)
            raw = real_valued(source.image, source.imaginary)
            denoised = real_valued(open_image(staged.paths[0]))
            write_text(
                outputs.staged(report), flicker_svg(attrs.evolve(source, image=raw), denoised)
            )
            write_text(outputs.staged(confounds), confounds_csv(type(self).__name__, raw, denoised))
        self._results = {
            **_series_ports(delivery),
            **{f"{kind}_image": path for kind, path in asked.items()},
            "noise_image": sigma,
            "out_report": report,
            "nmse_text": confounds,
            "draw_files": delivery.draws,
        }
        return runtime


class DiFusionSample(DiFusion):
    """Denoise a scan with a trained model."""

    input_spec = specs.SampleInputs


class DiFusionEvaluate(_Node):
    """Denoise a scan and run the full evaluation."""

    input_spec = specs.EvaluateInputs
    output_spec = specs.EvaluateOutputs

    def _run_interface(self, runtime: Bunch) -> Bunch:
        from pydra_difusion.execution import submit
        from pydra_difusion.workflows import Evaluate

        config = self.config
        given = self._given
        task = Evaluate(
            **self._scan._asdict(),
            noise_in=given.get("noise_in"),
            model=given.get("model_file"),
            compare=given.get("compare"),
            others=given.get("denoised_files"),
            region_masks=given.get("region_masks"),
            reference=given.get("reference_file"),
            settings=config.settings,
            evaluation=config.evaluation,
            runtime=config.runtime,
        )
        prefix = Path(runtime.cwd, stem(self.inputs.in_file).name)
        delivery, stale = self._plan(prefix)
        recorded = recorded_outputs(delivery.sidecar) or []
        stale += [path for path in recorded if str(path).startswith(f"{prefix}_") and path.exists()]
        written = delivery.paths
        with self._claim(delivery.paths, stale) as outputs:
            result = submit(task, outputs.work_dir)

            def keep(file: PathLike) -> Path:
                path = Path(f"{prefix}_{Path(file).name}")
                copy(file, outputs.staged(path))
                written.append(path)
                return path

            delivery.moved(outputs.staged).write("denoised", result.denoised)
            copy(result.sidecar, outputs.staged(delivery.sidecar))
            self._results = {
                **_series_ports(delivery),
                **{port: keep(getattr(result, port)) for port in ("metrics", "table", "report")},
                **{p: list(map(keep, getattr(result, p))) for p in ("maps", "tractograms")},
            }
            outputs.record(delivery.sidecar, written)
        return runtime


def _series_ports(delivery: Delivery) -> dict[str, Path]:
    result = delivery.exports["denoised"]
    tables = dict(zip(("out_bval", "out_bvec"), result.tables, strict=False))
    return {"out_file": result.target, **tables, "sidecar": delivery.sidecar}
