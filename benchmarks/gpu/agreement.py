"""Checks that a GPU gives what the CPU gives.

A difference between two results is an RMS over the brain, in per cent of what the CPU removed.
"""

import gc
import json
from functools import partial
from pathlib import Path
from unittest import mock

import attrs
import numpy as np
import torch

from benchmarks.gpu.checks import Check, CheckError, Finding, Findings
from benchmarks.running import write_scan
from benchmarks.training import after_each_step, prepared, stopped_when, train_on
from pydra_difusion import Runtime, Settings, WithError, denoise
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.model import Model
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.method.training import device
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.scan.formats import open_image
from pydra_difusion.support.machine import thread_budget

CPU = Runtime(device="cpu", precision="float32", threads=1)
FLOAT32 = Runtime(device="cuda", precision="float32")
#: A card without bfloat16 takes float32 for this one too.
BFLOAT16 = attrs.evolve(FLOAT32, precision="auto")
PRECISIONS = {"float32": FLOAT32, "bfloat16": BFLOAT16}

# Several times what an H100 shows.
_MAX_DIFFERENCE = {"float32": 1, "bfloat16": 10}  # per cent
_MAX_GAIN_DIFFERENCE = 0.5  # dB
_MAX_LOSS_DIFFERENCE = 10  # per cent

_SHORT_CHAIN = {"t_r": 2, "p": 150, "eta": 1}
#: So few steps of this network are all noise, so only its losses and its sampling are compared.
_PUBLISHED = {"preset": "published", "depth": 1, "batch": 2, "steps": 3, "flips": 1}


def checks(folder: Path, steps: int, side: int) -> dict[str, Check]:
    """All of them by name, with so many `steps` of training. They write to `folder`.

    Memory is made to run out on slices of `side`² voxels.
    """
    head = make_phantom({1000: 12}, 2, 10, (28, 32, 8))
    slab = _middle_slices(make_phantom({1000: 6}, 2, 10, (28, 32, 8)), 1)
    few = _middle_slices(make_phantom({}, 3, 10, (28, 32, 8)), 1)
    twin = Settings(steps=steps)
    paper = Settings(method="paper", steps=steps, flips=2, **_SHORT_CHAIN)
    published = Settings(**_PUBLISHED, t_r=1, p=299)
    cases = {
        name: (slab, Settings(method=name, preset="fast", steps=steps))
        for name, entry in REGISTRY.items()
        if entry.reusable
    }
    cases |= {
        "twin": (head, twin),
        "paper": (slab, paper),
        "matched": (_middle_slices(head, 1), Settings(method="matched", steps=steps, eta=1)),
        "dip": (few, Settings(method="dip", preset="fast", steps=4)),  # which trains for each image
        "twin, best": (head, Settings(preset="best", steps=steps // 2, batch=2, crop=16)),
        "paper, published": (few, published),
    }
    return {
        **{name: partial(method_agrees, *case, folder) for name, case in cases.items()},
        "twin, moving": partial(moving_head_agrees, twin, folder),
        "error bars": partial(error_bars_agree, head, twin, folder),
        "resuming twin": partial(resumes, head, twin, folder / "twin"),
        "resuming paper": partial(resumes, slab, paper, folder / "paper"),
        "resuming published": partial(resumes, few, published, folder / "published"),
        "memory runs out": partial(retries, paper, folder, side),
        "Pydra tasks": partial(tasks_agree, head, twin, folder),
        "Nipype node": partial(node_agrees, head, twin, folder),
    }


def method_agrees(phantom: Phantom, settings: Settings, folder: Path) -> Findings:
    """Sampling with the CPU's model gives the CPU's result, and training gives as good a model.

    A GPU shuffles the noise of training otherwise, so those two models are not the same.
    """
    model = _train(phantom, settings, CPU)
    path = model.save(folder / "cpu.safetensors")
    expected = _denoise(phantom, settings, CPU, model=path)
    for name, runtime in PRECISIONS.items():
        found = _denoise(phantom, settings, runtime, model=path)
        yield Finding(name, _difference(phantom, found, expected), "%", _MAX_DIFFERENCE[name])
        if not len(model.losses):
            continue
        own = _train(phantom, settings, runtime)
        loss = 100 * (own.losses.mean() / model.losses.mean() - 1)
        yield Finding("loss", loss, "%", _MAX_LOSS_DIFFERENCE)
        if settings.preset != "published":
            found = _denoise(phantom, settings, runtime, model=own.save(folder / "gpu.safetensors"))
            gain = 20 * np.log10(_error(phantom, expected) / _error(phantom, found))
            yield Finding("gain", gain, " dB", _MAX_GAIN_DIFFERENCE)


def moving_head_agrees(settings: Settings, folder: Path) -> Findings:
    """So it is where the volumes are aligned before the network sees them."""
    phantom = moved(make_phantom({1000: 12}, 2, 20, (36, 40, 16)), 1.5)
    if prepared(phantom.noisy, phantom.gradients, settings, CPU).motion is None:
        raise CheckError("the phantom's motion was not followed")
    yield from method_agrees(phantom, settings, folder)


def error_bars_agree(phantom: Phantom, settings: Settings, folder: Path) -> Findings:
    """The expected error, and a draw, each in per cent of the CPU's expected error."""
    path = _train(phantom, settings, CPU).save(folder / "cpu.safetensors")

    def error_and_draw(runtime: Runtime) -> tuple[np.ndarray, np.ndarray]:
        _, error, draws = _denoise(phantom, settings, runtime, model=path, error=True, draws=1)
        return error, next(draws)

    expected = error_and_draw(CPU)
    for name, runtime in PRECISIONS.items():
        for what, ours, theirs in zip(
            ("error", "draw"), error_and_draw(runtime), expected, strict=True
        ):
            difference = 100 * _rms(phantom, ours - theirs) / _rms(phantom, expected[0])
            yield Finding(f"{name} {what}", difference, "%", _MAX_DIFFERENCE[name])


def resumes(phantom: Phantom, settings: Settings, folder: Path) -> Findings:
    """Training that was stopped halfway ends with the very weights of an unbroken run."""
    unbroken, checkpoints = _train(phantom, settings, BFLOAT16), Checkpoints(folder)
    halfway, taken = len(unbroken.losses) // 2, []
    with stopped_when(lambda steps: steps == halfway):
        _train(phantom, settings, BFLOAT16, checkpoints)
    with after_each_step(taken.append):
        resumed = _train(phantom, settings, BFLOAT16, checkpoints)
    if taken[:1] != [halfway + 1]:
        raise CheckError(f"training did not go on from step {halfway}")
    differences = [abs(resumed.weights[k] - values).max() for k, values in unbroken.weights.items()]
    yield Finding("largest change of a weight", float(np.max(differences)), limit=0)


def retries(settings: Settings, folder: Path, side: int) -> Findings:
    """With a third of the memory that it took, sampling takes smaller slabs, to the same result."""
    phantom = _middle_slices(make_phantom({1000: 32}, 1, 10, (side, side, 8)), 2)
    path = _train(phantom, settings, FLOAT32).save(folder / "gpu.safetensors")
    idle = _idle_memory()
    expected = _denoise(phantom, settings, FLOAT32, model=path)
    needed = torch.cuda.max_memory_reserved() - idle
    allowed = _idle_memory() + needed / 3
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    failures, is_out_of_memory = [], device.is_out_of_memory

    def noted(error: RuntimeError) -> bool:  # a mock would keep the error, and so its tensors
        failures.append(str(error))
        return is_out_of_memory(error)

    try:
        with mock.patch.object(device, "is_out_of_memory", noted):
            found = _denoise(phantom, settings, FLOAT32, model=path)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    if not failures:
        raise CheckError("memory did not run out")
    yield Finding("retries", len(failures))
    yield Finding("float32", _difference(phantom, found, expected), "%", _MAX_DIFFERENCE["float32"])


def tasks_agree(phantom: Phantom, settings: Settings, folder: Path) -> Findings:
    """`Train` and `Sample` on the GPU give what the function gives there."""
    from pydra_difusion.execution import submit
    from pydra_difusion.tasks import EstimateNoise, Sample, Train

    dwi, work = write_scan(folder / "dwi.nii", phantom.noisy, phantom.gradients), folder / "work"
    noise = submit(EstimateNoise(dwi=dwi, runtime=FLOAT32), work).noise
    inputs = {"dwi": dwi, "noise": noise, "settings": settings, "runtime": FLOAT32}
    model = submit(Train(**inputs), work).model
    outputs = submit(Sample(**inputs, model=model), work)
    yield _as_the_function(phantom, settings, Path(outputs.denoised), Path(outputs.sidecar))


def node_agrees(phantom: Phantom, settings: Settings, folder: Path) -> Findings:
    """So does the node, with ``use_gpu``."""
    from pydra_difusion.interfaces import DiFusion

    dwi = write_scan(folder / "dwi.nii", phantom.noisy, phantom.gradients)
    config = folder / "settings.toml"
    config.write_text(f'steps = {settings.steps}\nprecision = "float32"\n')
    node = DiFusion(in_file=dwi, config_file=config, use_gpu=True, num_threads=thread_budget())
    outputs = node.run(cwd=str(folder)).outputs
    yield _as_the_function(phantom, settings, Path(outputs.out_file), Path(outputs.sidecar))


def _as_the_function(phantom: Phantom, settings: Settings, image: Path, sidecar: Path) -> Finding:
    computed_on = json.loads(sidecar.read_text())["computed_on"]
    if computed_on != str(device.choose_compute(FLOAT32)):
        raise CheckError(f"it computed on {computed_on}")
    expected = _denoise(phantom, settings, FLOAT32)
    difference = _difference(phantom, open_image(image).read(), expected)
    return Finding("float32", difference, "%", _MAX_DIFFERENCE["float32"])


def _idle_memory() -> int:
    """The bytes that torch holds once it has let go of all that it can. The peak starts anew."""
    gc.collect()
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    return torch.cuda.memory_reserved()


def _train(
    phantom: Phantom, settings: Settings, runtime: Runtime, checkpoints: Checkpoints | None = None
) -> Model:
    return train_on(phantom.noisy, phantom.gradients, settings, runtime, checkpoints)


def _denoise(
    phantom: Phantom, settings: Settings, runtime: Runtime, **options: object
) -> np.ndarray | WithError:
    table, options = phantom.gradients, options | attrs.asdict(runtime)
    return denoise(phantom.noisy, table.bvals, table.bvecs, settings=settings, **options)


def _middle_slices(phantom: Phantom, count: int) -> Phantom:
    first = (phantom.brain.shape[2] - count) // 2
    part = np.s_[:, :, first : first + count]
    clean, noisy, brain = phantom.clean[part], phantom.noisy[part], phantom.brain[part]
    return attrs.evolve(phantom, clean=clean, noisy=noisy, brain=brain)


def _rms(phantom: Phantom, series: np.ndarray) -> float:
    return np.sqrt(np.mean(series[phantom.brain] ** 2, dtype=float))


def _error(phantom: Phantom, series: np.ndarray) -> float:
    return _rms(phantom, series - phantom.clean)


def _difference(phantom: Phantom, found: np.ndarray, expected: np.ndarray) -> float:
    if not (removed := _rms(phantom, phantom.noisy - expected)):
        raise CheckError("the phantom came back as it was")
    return 100 * _rms(phantom, found - expected) / removed
