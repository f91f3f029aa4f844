"""Nipype interfaces. Only the evaluation, which has many steps, runs a Pydra workflow."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import ClassVar

import attrs
from nipype.external.due import BibTeX
from nipype.interfaces.base import Bunch, SimpleInterface, isdefined

from pydra_difusion.interfaces import specs
from pydra_difusion.interfaces.citations import bibtex, with_keys
from pydra_difusion.method.config import Config, load_config
from pydra_difusion.method.entry import DIFUSION
from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.report.methods import planned_methods
from pydra_difusion.scan.delivery import Delivery
from pydra_difusion.scan.formats import open_image, stem
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.limits import memory_for_error, memory_for_motion, memory_needed
from pydra_difusion.scan.outputs import (
    Outputs,
    claim_outputs,
    recorded_outputs,
    scan_inputs,
    stale_tables,
)
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Settings
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike, copy, write_text
from pydra_difusion.support.version import __version__

Results = Mapping[str, Path | list[Path]]

_TYPICAL_SHAPE = (128, 128, 80, 100)
_SCAN_PORTS = ("bval_file", "bvec_file", "mask", "phase_file", "imaginary_file", "metadata_file")
_SETTINGS = (
    *("method", "preset", "init", "seed", "b0_threshold"),
    *("detail", "csnr", "rician", "coils", "output_type", "device"),
)


class _Node(SimpleInterface):
    _references: ClassVar = [{"entry": BibTeX(bibtex(DIFUSION)), "tags": ["method"]}]
    _version = __version__

    @staticmethod
    def memory_gb(
        dwi_file: PathLike | None = None, has_phase: bool = False, with_error: bool = False
    ) -> float:
        """A node's ``mem_gb``, for this scan if it can be read, or else for a large typical one."""
        shape = _TYPICAL_SHAPE
        with suppress(InputError):
            if dwi_file:
                image = open_image(dwi_file)
                shape, has_phase = image.shape, has_phase or image.is_complex
        memory = 1.25 * memory_needed(shape, has_phase) + memory_for_motion(shape)
        memory += with_error * memory_for_error(shape)
        return round(0.5 + memory / 1e9, 1)

    @property
    def config(self) -> Config:
        """The settings that the inputs amount to."""
        given = {name: getattr(self.inputs, name) for name in _SETTINGS if self._is_set(name)}
        config = load_config(self._file("config_file"), **given, threads=self.inputs.num_threads)
        # Left to auto, every node would take the one card, and the scheduler would not know.
        names_a_device = config.runtime.device != "auto"
        use_gpu = self.inputs.use_gpu if self._is_set("use_gpu") else names_a_device
        on_cpu = attrs.evolve(config.runtime, device="cpu")
        return config if use_gpu else attrs.evolve(config, runtime=on_cpu)

    @property
    def settings(self) -> Settings:
        """Those that will apply. With a model, the method and the preset are the model's."""
        if model := self._file("model_file"):
            return load_model(model).settings.sampled_as(self.config.settings)
        return self.config.settings

    @property
    def methods_text(self) -> str:
        """How the node will denoise, in Markdown that cites as ``[@key]``."""
        settings, model = self.settings, self._file("model_file")
        text = planned_methods(settings, load_model(model) if model else None)
        return with_keys(text, settings.method)

    @property
    def bibtex(self) -> str:
        """The entries that `methods_text` cites."""
        return "".join(f"{bibtex(cited)}\n" for cited in self.settings.entry.citations)

    def _is_set(self, port: str) -> bool:
        return hasattr(self.inputs, port) and isdefined(getattr(self.inputs, port))

    def _file(self, port: str) -> str | None:
        return os.path.abspath(getattr(self.inputs, port)) if self._is_set(port) else None

    def _scan(self) -> ScanFiles:
        others = map(self._file, _SCAN_PORTS)
        return ScanFiles(os.path.abspath(self.inputs.in_file), *others)

    def _named_files(self, port: str) -> dict[str, str]:
        """A plain dict, since Pydra cannot rebuild the containers of traits."""
        files = getattr(self.inputs, port, None) or {}
        return {name: os.path.abspath(file) for name, file in files.items()}

    def _claim(
        self, paths: list[Path], stale: Sequence[Path] = ()
    ) -> AbstractContextManager[Outputs]:
        """A node replaces its earlier outputs, but no file that it was given."""
        inputs = [
            *scan_inputs(self._scan()),
            *map(self._file, ("noise_in", "model_file", "config_file", "reference_file")),
            *self._named_files("denoised_files").values(),
            *self._named_files("region_masks").values(),
            self.config.settings.init_file,
        ]
        here = paths[0].parent
        # Nipype empties a node's folder before a retry, so checkpoints must lie beside it.
        work_in = here.parent if (here / "_inputs.pklz").exists() else here
        return claim_outputs(paths, inputs, force=True, stale=stale, work_in=work_in)

    def _plan(
        self, name: Path, draws: int = 0, **others: Path | None
    ) -> tuple[Delivery, list[Path]]:
        """The results as NIfTI, and the files of their names that would not describe them."""
        files, settings = self._scan(), self.config.settings
        source, image = files.open(settings.b0_threshold), Path(f"{name}_denoised.nii.gz")
        named = image, Path(f"{name}_denoised.json")
        delivery = Delivery.plan(files, source, settings.output_type, *named, draws, True, **others)
        stale = stale_tables(image, files, source, settings.b0_threshold)
        return delivery, [*stale, *delivery.earlier_draws]

    def _run_interface(self, runtime: Bunch) -> Bunch:
        name = Path(runtime.cwd) / stem(self.inputs.in_file).name
        for port, value in self._work(name).items():
            self._results[port] = list(map(str, value)) if isinstance(value, list) else str(value)
        return runtime

    def _work(self, name: Path) -> Results:
        """Run, and put the outputs at paths that start with `name`."""
        raise NotImplementedError


class DiFusionTrain(_Node):
    """Train a model on one scan.

    Examples
    --------
    >>> DiFusionTrain(in_file="dwi.nii.gz", preset="fast").config.settings.preset
    'fast'
    """

    input_spec = specs.TrainInputs
    output_spec = specs.TrainOutputs

    def _work(self, name: Path) -> Results:
        from pydra_difusion.method.files import read_and_prepare, train_or_resume

        config, model_file = self.config, Path(f"{name}_model.safetensors")
        files, settings, runtime = self._scan(), config.settings, config.runtime
        with self._claim([model_file]) as outputs:
            scan, _ = read_and_prepare([files], self._file("noise_in"), settings, runtime)
            model = train_or_resume(scan, [files], settings, runtime, outputs.work_dir)
            copy(model, outputs.staged(model_file))
        return {"model_file": model_file}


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

    def _work(self, name: Path) -> Results:
        from pydra_difusion.method.files import denoise_files
        from pydra_difusion.report.reportlets import confounds_csv, flicker_svg

        config, files, draws = self.config, self._scan(), self.inputs.draws or 0
        if self.inputs.error or draws:
            require_error_bars(self.settings.method, draws)
        sigma = Path(f"{name}_noise.nii.gz")
        asked = {
            kind: Path(f"{name}_{kind}.nii.gz")
            for kind in ("error", "residual")
            if getattr(self.inputs, kind)
        }
        delivery, stale = self._plan(name, draws, sigma=sigma, **asked)
        report, confounds = name.parent / self.inputs.out_report, Path(f"{name}_nmse.txt")
        given = self._file("noise_in"), self._file("model_file"), config.settings, config.runtime
        with self._claim([*delivery.paths, report, confounds], stale) as outputs:
            staged = delivery.moved(outputs.staged)
            denoise_files([files], [staged], *given, outputs.work_dir)
            source = files.open(config.settings.b0_threshold)
            raw = attrs.evolve(source, image=real_valued(source.image, source.imaginary))
            after = real_valued(open_image(staged.exports["denoised"].target))
            write_text(outputs.staged(report), flicker_svg(raw, after))
            write_text(
                outputs.staged(confounds), confounds_csv(type(self).__name__, raw.image, after)
            )
        return {
            **_series_ports(delivery),
            **{f"{kind}_image": path for kind, path in asked.items()},
            "noise_image": sigma,
            "out_report": report,
            "nmse_text": confounds,
            "draw_files": delivery.draws,
        }


class DiFusionSample(DiFusion):
    """Denoise a scan with a trained model."""

    input_spec = specs.SampleInputs


class DiFusionEvaluate(_Node):
    """Denoise a scan and run the full evaluation."""

    input_spec = specs.EvaluateInputs
    output_spec = specs.EvaluateOutputs

    def _work(self, name: Path) -> Results:
        from pydra_difusion.execution import submit
        from pydra_difusion.workflows import Evaluate

        config = self.config
        task = Evaluate(
            **self._scan()._asdict(),
            noise_in=self._file("noise_in"),
            model=self._file("model_file"),
            compare=list(self.inputs.compare or ()),
            others=self._named_files("denoised_files"),
            region_masks=self._named_files("region_masks"),
            reference=self._file("reference_file"),
            settings=config.settings,
            evaluation=config.evaluation,
            runtime=config.runtime,
        )
        delivery, stale = self._plan(name)
        recorded = recorded_outputs(delivery.sidecar) or []
        stale += [path for path in recorded if str(path).startswith(f"{name}_") and path.exists()]
        kept: list[Path] = []
        with self._claim(delivery.paths, stale) as outputs:
            result = submit(task, outputs.work_dir)

            def keep(file: PathLike) -> Path:
                copy(file, outputs.staged(path := Path(f"{name}_{Path(file).name}")))
                kept.append(path)
                return path

            delivery.moved(outputs.staged).write("denoised", result.denoised)
            copy(result.sidecar, outputs.staged(delivery.sidecar))
            ports: Results = {
                **_series_ports(delivery),
                **{port: keep(getattr(result, port)) for port in ("metrics", "table", "report")},
                **{p: list(map(keep, getattr(result, p))) for p in ("maps", "tractograms")},
            }
            outputs.record(delivery.sidecar, [*delivery.paths, *kept])
        return ports


def _series_ports(delivery: Delivery) -> dict[str, Path]:
    result = delivery.exports["denoised"]
    tables = dict(zip(("out_bval", "out_bvec"), result.tables, strict=False))
    return {"out_file": result.target, **tables, "sidecar": delivery.sidecar}
