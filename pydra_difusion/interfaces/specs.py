"""The ports of the Nipype nodes."""

import os
from collections.abc import Iterator
from pathlib import Path

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    OutputMultiObject,
    TraitedSpec,
    isdefined,
    traits,
)

from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.tables import side_files
from pydra_difusion.settings import DEVICES, METHODS, OUTPUT_TYPES, PRESETS, STARTS
from pydra_difusion.support.defaults import MAX_DRAWS
from pydra_difusion.support.files import digest, fingerprint
from pydra_difusion.support.version import CODE_VERSION


def files_in(value: object) -> Iterator[Path]:
    """Yield the files that inputs name, which may be lists or dicts of them."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from files_in(item)
    elif isinstance(value, str) and os.path.isfile(value):
        yield Path(value)


def _per_scan(what: str) -> InputMultiObject:
    return InputMultiObject(File(exists=True), desc=f"{what}: one file for all series, or one each")


class CommonInputs(BaseInterfaceInputSpec):
    in_file = File(exists=True, mandatory=True, desc="a raw 4D DWI series; complex in, complex out")
    bval_file = File(exists=True, desc="b-values; found beside in_file if not given")
    bvec_file = File(exists=True, desc="directions; found beside in_file if not given")
    mask = File(exists=True, desc="denoise only inside this mask")
    phase_file = File(exists=True, desc="the phase of a magnitude in_file")
    imaginary_file = File(exists=True, desc="the imaginary part, if in_file is the real part")
    metadata_file = File(exists=True, desc="its JSON sidecar; found beside in_file if not given")
    noise_in = File(
        exists=True,
        desc="a map of σ, or noise-only volumes, to use instead of estimating the noise",
    )
    config_file = File(exists=True, desc="a TOML file of settings; the other inputs override it")
    method = traits.Enum(*METHODS, desc="the denoiser")
    preset = traits.Enum(*PRESETS, desc="the trade-off between run time and quality")
    init = traits.Either(
        traits.Enum(*STARTS), File(exists=True), desc="the initial weights for training"
    )
    seed = traits.Int(desc="the random seed for training and sampling")
    b0_threshold = traits.Float(desc="the highest b-value that counts as b = 0")
    device = traits.Enum(*DEVICES, nohash=True, desc="the device that runs the network")
    use_gpu = traits.Bool(nohash=True, desc="take a GPU, which Nipype's scheduler then counts")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="filled from the node's n_procs")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[object], str]:
        """Extend Nipype's hash by the side files of each image, and by this package's code."""
        listed, own = super().get_hashval(hash_method)
        digests = [(path.name, digest(path)) for path in self.side_files()]
        extra = [("side_files", digests), ("code_version", CODE_VERSION)]
        return listed + extra, fingerprint(own, extra)

    def side_files(self) -> list[Path]:
        """List the files that are read along with the images among the inputs."""
        images = sorted(path for path in files_in(self.get_traitsfree()) if stem(path) != path)
        return [path for image in images for path in side_files(image)]

    def _device_changed(self, device: str) -> None:
        """Nipype knows a node that takes a card only by ``use_gpu``."""
        if device == "cuda" and not isdefined(self.use_gpu):
            self.use_gpu = True


class TrainInputs(CommonInputs):
    in_file = InputMultiObject(
        File(exists=True), mandatory=True, desc="one or more raw DWI series of one protocol"
    )
    bval_file = _per_scan("b-values")
    bvec_file = _per_scan("directions")
    mask = _per_scan("a mask of the voxels to train on")
    phase_file = _per_scan("the phase of a magnitude")
    imaginary_file = _per_scan("the imaginary part")
    metadata_file = _per_scan("the JSON sidecar")
    noise_in = _per_scan("a map of σ, or noise-only volumes")


class DenoiseInputs(CommonInputs):
    model_file = File(exists=True, desc="a trained model, to use in place of training")
    detail = traits.Float(desc="the fraction of a faint one-voxel lesion's contrast to keep")
    csnr = traits.Float(desc="denoising strength; higher smooths more")
    rician = traits.Bool(
        desc="remove the Rician noise floor where that is safe (default: on for twin and matched)"
    )
    coils = traits.Either(
        traits.Float, "auto", desc="the number of coils in a sum-of-squares magnitude"
    )
    output_type = traits.Enum(*OUTPUT_TYPES, desc="the type of output for a scan with a phase")


class ReportingInputs(DenoiseInputs):
    out_report = File(
        "difusion_report.svg", usedefault=True, hash_files=False, desc="name of the reportlet"
    )
    residual = traits.Bool(desc="also write the residual (raw minus denoised)")
    error = traits.Bool(desc="also write a 4D map of the expected RMS error")
    draws = traits.Range(
        0, MAX_DRAWS, desc="also write this many simulated repeats of the result, for error bars"
    )


class SampleInputs(ReportingInputs):
    model_file = File(exists=True, mandatory=True, desc="a trained model")


class EvaluateInputs(DenoiseInputs):
    compare = traits.List(traits.Str, desc="other denoisers to run")
    denoised_files = traits.Dict(
        traits.Str, File(exists=True), desc="other tools' results, by name"
    )
    reference_file = File(exists=True, desc="a clean image or a repeat scan")
    region_masks = traits.Dict(
        traits.Str, File(exists=True), desc="masks, by the name of their region"
    )


class TrainOutputs(TraitedSpec):
    model_file = File(exists=True, desc="the trained model")


class SeriesOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the denoised series")
    out_bval = File(exists=True, desc="its b-values, if it has any")
    out_bvec = File(exists=True, desc="its directions in FSL's frame, if it has any")
    sidecar = File(exists=True, desc="the acquisition's fields and the record of the run, in JSON")


class DenoiseOutputs(SeriesOutputs):
    noise_image = File(exists=True, desc="a 3D map of the noise level σ")
    out_report = File(exists=True, desc="a flicker SVG of before and after")
    nmse_text = File(
        exists=True, desc="a CSV of each volume's mean before and after, and its change"
    )
    residual_image = File(exists=True, desc="the raw series minus out_file, if asked for")
    error_image = File(exists=True, desc="the expected RMS error of each value, if asked for")
    draw_files = traits.List(
        File(exists=True), desc="the simulated repeats, each with its gradient table"
    )


class EvaluateOutputs(SeriesOutputs):
    metrics = File(exists=True, desc="metrics.json")
    table = File(exists=True, desc="metrics.tsv")
    report = File(exists=True, desc="report.html")
    maps = OutputMultiObject(File(exists=True), desc="the DTI maps of each series that is compared")
    tractograms = OutputMultiObject(
        File(exists=True), desc="the tractograms of each series that is compared"
    )
