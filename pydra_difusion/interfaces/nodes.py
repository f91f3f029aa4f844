"""Nipype interfaces around the functions of the Pydra tasks."""

import os
import shutil
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any, ClassVar

from nipype.external.due import BibTeX
from nipype.interfaces.base import SimpleInterface, isdefined

from pydra_difusion.config import Config, load_config
from pydra_difusion.errors import InputError
from pydra_difusion.files import PathLike, copy, fingerprint, write_text
from pydra_difusion.interfaces import specs
from pydra_difusion.report.methods import BIBTEX
from pydra_difusion.scan.limits import memory_needed
from pydra_difusion.scan.nifti import copy_image, open_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import stem

_TYPICAL_SHAPE = (128, 128, 80, 100)
_SETTINGS = ("method", "preset", "seed", "b0_threshold", "csnr", "rician", "device")
_EXTRAS = {"compare": "compare", "others": "denoised_files", "region_masks": "region_masks"}


class _Node(SimpleInterface):
    _references: ClassVar = [{"entry": BibTeX(BIBTEX), "tags": ["method"]}]

    @staticmethod
    def memory_gb(dwi_file: PathLike | None = None) -> float:
        """A node's ``mem_gb``, for this scan if it can be read, or else for a large typical one."""
        shape = _TYPICAL_SHAPE
        with suppress(InputError):
            shape = open_image(dwi_file).shape if dwi_file else shape
        return round(0.5 + 1.25 * memory_needed(shape) / 1e9, 1)

    @property
    def config(self) -> Config:
        """The settings that the inputs amount to."""
        given = {name: value for name in _SETTINGS if (value := self._given(name)) is not None}
        return load_config(self._given("config_file"), **given, threads=self.inputs.num_threads)

    def _given(self, name: str) -> Any:
        value = getattr(self.inputs, name, None)
        if isinstance(value, list | dict):  # Pydra cannot rebuild the containers of traits
            return (
                list(value)
                if isinstance(value, list)
                else {k: os.path.abspath(v) for k, v in value.items()}
            )
        return value if isdefined(value) else None

    def _scan(self) -> dict[str, Any]:
        ports = {"dwi": "in_file", "bval": "bval_file", "bvec": "bvec_file", "mask": "mask"}
        return {name: self._file(port) for name, port in ports.items()}

    def _file(self, port: str) -> str | None:
        return (path := self._given(port)) and os.path.abspath(path)

    def _run_interface(self, runtime: Any) -> Any:
        scan, model, config = self._scan(), self._file("model_file"), self.config
        name = Path(runtime.cwd, stem(scan["dwi"]).name)
        # Nipype empties a node's folder before a retry, so checkpoints must lie beside it.
        here = Path(runtime.cwd)
        root = here.parent if (here / "_inputs.pklz").exists() else here
        job = root / f".difusion-work-{fingerprint(str(name))[:12]}" / "job"
        job.mkdir(parents=True, exist_ok=True)
        self._extras = {key: self._given(port) for key, port in _EXTRAS.items()}
        self._extras["reference"] = self._file("reference_file")
        with chdir(job):
            results = self._work(scan, model, config, name)
        shutil.rmtree(job.parent)
        self._results |= {
            k: list(map(str, v)) if isinstance(v, list) else str(v) for k, v in results.items()
        }
        return runtime

    def _work(self, scan: dict[str, Any], model: Any, config: Config, name: Path) -> dict[str, Any]:
        """Work in the current folder, and put the outputs at paths that start with `name`."""
        raise NotImplementedError


class DiFusionTrain(_Node):
    """Train a model on one scan."""

    input_spec = specs.TrainInputs
    output_spec = specs.TrainOutputs

    def _work(self, scan: dict[str, Any], model: Any, config: Config, name: Path) -> dict[str, Any]:
        from pydra_difusion.tasks.denoising import estimate_noise, train

        noise, _ = estimate_noise(
            **scan, b0_threshold=config.settings.b0_threshold, runtime=config.runtime
        )
        model = train(**scan, noise=noise, settings=config.settings, runtime=config.runtime)
        return {"model_file": copy(model, f"{name}_model.safetensors")}


class DiFusion(_Node):
    """Train and sample in one node, which keeps QSIPrep's contract for a denoiser.

    A series that cannot be denoised, such as a lone volume, passes through with a warning.
    """

    input_spec: Any = specs.ReportingInputs
    output_spec = specs.DenoiseOutputs

    def _work(self, scan: dict[str, Any], model: Any, config: Config, name: Path) -> dict[str, Any]:
        from pydra_difusion.report.reportlets import confounds_csv, flicker_svg
        from pydra_difusion.tasks.denoising import estimate_noise, sample, train

        settings, runtime = config.settings, config.runtime
        noise, sigma = estimate_noise(**scan, b0_threshold=settings.b0_threshold, runtime=runtime)
        model = model or train(**scan, noise=noise, settings=settings, runtime=runtime)
        denoised, sidecar = sample(
            **scan, noise=noise, model=model, settings=settings, runtime=runtime
        )
        raw, after = (
            open_scan(**scan, b0_threshold=settings.b0_threshold, lone_volume=True),
            open_image(denoised),
        )
        return {
            "out_file": copy_image(denoised, f"{name}_denoised.nii.gz"),
            "noise_image": copy_image(sigma, f"{name}_noise.nii.gz"),
            "sidecar": copy(sidecar, f"{name}_denoised.json"),
            "out_report": write_text(name.parent / self.inputs.out_report, flicker_svg(raw, after)),
            "nmse_text": write_text(
                f"{name}_nmse.txt", confounds_csv(type(self).__name__, raw.image, after)
            ),
        }


class DiFusionSample(DiFusion):
    """Denoise a scan with a trained model."""

    input_spec = specs.SampleInputs


class DiFusionEvaluate(_Node):
    """Denoise a scan and run the full evaluation."""

    input_spec = specs.EvaluateInputs
    output_spec = specs.EvaluateOutputs

    def _work(self, scan: dict[str, Any], model: Any, config: Config, name: Path) -> dict[str, Any]:
        from pydra_difusion.execution import submit
        from pydra_difusion.workflows import Evaluate

        task = Evaluate(
            **scan,
            **self._extras,
            model=model,
            settings=config.settings,
            evaluation=config.evaluation,
            runtime=config.runtime,
        )
        result = submit(task, Path.cwd())

        def keep(file: Any) -> Path:
            return copy(file, f"{name}_{Path(file).name}")

        return {
            "out_file": copy_image(result.denoised, f"{name}_denoised.nii.gz"),
            **{port: keep(getattr(result, port)) for port in ("metrics", "table", "report")},
            **{port: list(map(keep, getattr(result, port))) for port in ("maps", "tractograms")},
        }
