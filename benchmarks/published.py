"""Trains the paper's full-size network for some minutes, and scores it beside the other methods.

Called again with the same scan, it goes on from its checkpoint. A repeat of the scan judges the
results. Without one, every fifth direction is hidden from all methods, and judges them.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import attrs
import numpy as np

from benchmarks import cases
from benchmarks.results import markdown
from benchmarks.training import stopped_when, train_on
from pydra_difusion import CODE_VERSION, DifusionError, DifusionWarning, Runtime, Settings, denoise
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.worth import against_repeat
from pydra_difusion.method.training.checkpoint import Checkpoints, training_key
from pydra_difusion.method.training.device import choose_compute
from pydra_difusion.scan.source import ScanFiles, open_scan
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import load_json, write_json
from pydra_difusion.support.process import tune_own_process

_PEERS = ("twin", "matched", "mppca")
#: A repeat has the noise floor in it, so every result must keep it too.
_PUBLISHED = Settings(preset="published", rician=False)
_DRY_RUN = attrs.evolve(_PUBLISHED, steps=3, batch=1, depth=1, flips=1, t_r=1, p=299)


def case_of(scan: Path, repeat: Path | None) -> cases.Case:
    """The series to denoise, and its judge."""
    source = open_scan(scan)
    raw, table = source.image.read(), source.gradients
    if table is None or table.bvecs is None:
        raise InputError(scan, "has no gradient table", "Put its bval and bvec beside it")
    if repeat is None:
        return cases.less_some_directions(raw, table)
    if (second := open_scan(repeat).image.read()).shape != raw.shape:
        raise InputError(repeat, f"has another shape than {scan}", "Give a repeat of that scan")
    case, acquisition = cases.with_repeat(raw, second, table), Acquisition(np.eye(4), table)

    def judge(out: np.ndarray) -> dict[str, float]:
        samples = (series[case.white_matter] for series in (out, raw, second))
        scans = against_repeat(*samples, acquisition)
        return case.judge(out) | {f"worth, {name.upper()}": scans[name] for name in ("fa", "md")}

    return case._replace(judge=judge)


def train_for(
    minutes: float, case: cases.Case, settings: Settings, runtime: Runtime, folder: Path
) -> tuple[Path, int]:
    """The model's file after so many more `minutes` of training, and its steps so far."""
    checkpoints = Checkpoints(folder)
    with stopped_when(_after(minutes)):
        train_on(case.data, case.table, settings, runtime, checkpoints)
    if not (saved := checkpoints.latest()):
        raise InputError("the scan", "cannot be denoised", "Run difusion denoise on it to see why")
    # Its learning rate is constant, so that checkpoint is also the end of a run of so many steps.
    ended = attrs.evolve(settings, steps=len(saved["losses"]))
    model = train_on(case.data, case.table, ended, runtime, checkpoints)
    return model.save(folder / "model.safetensors"), len(model.losses)


def _after(minutes: float) -> Callable[[int], bool]:
    """A test of whether so many `minutes` have passed since it was first called."""
    times = []

    def has_passed(_: int) -> bool:
        times.append(time.monotonic())
        return times[-1] - times[0] >= 60 * minutes

    return has_passed


def score(
    case: cases.Case, settings: Settings, runtime: Runtime, model: Path | None = None
) -> dict[str, float]:
    """The figures of one method."""
    table, options = case.table, attrs.asdict(runtime)
    out = denoise(case.data, table.bvals, table.bvecs, settings=settings, model=model, **options)
    return case.judge(out)


def main(scan: Path, repeat: Path | None, minutes: float, out: Path, dry_run: bool) -> None:
    """Train, score and print the table. The other methods are scored only in the first call."""
    if dry_run:
        from benchmarks.gpu import pretend

        pretend.install()
    settings = _DRY_RUN if dry_run else _PUBLISHED
    runtime = Runtime(device="cuda" if dry_run else "auto", quiet=False)
    computed_on, case = choose_compute(runtime).device.type, case_of(scan, repeat)
    inputs = [ScanFiles(path).digests() for path in (scan, repeat) if path]
    folder = out / "published" / training_key(inputs, settings)[:16]
    record = folder / f"scores-{CODE_VERSION}.json"
    # Judged first, so that a scan which cannot be judged costs no minutes.
    scores = load_json(record) if record.exists() else {"raw": case.judge(case.data)}
    model, steps = train_for(minutes, case, settings, runtime, folder)
    for name in (peer for peer in _PEERS if peer not in scores):
        peer = Settings(method=name, rician=False, steps=2 if dry_run else None)
        scores[name] = score(case, peer, runtime)
        write_json(record, scores)
    scores[f"published, {steps} steps"] = score(case, settings, runtime, model)
    write_json(record, scores)

    rows = [[name, *(f"{value:.3f}" for value in row.values())] for name, row in scores.items()]
    print(markdown([["Method", *scores["raw"]], *rows]))
    print(f"{steps} of {settings.resolved().steps} steps are done, on {computed_on}, in {folder}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="a DWI series, with its gradients beside it")
    parser.add_argument("--repeat", type=Path, help="a second scan of the same head")
    parser.add_argument("--minutes", type=float, default=5, help="of training, in this call")
    parser.add_argument("--out", type=Path, default=Path("build"), help="where checkpoints go")
    parser.add_argument("--dry-run", action="store_true", help="on a pretend GPU, with less work")
    tune_own_process()
    warnings.simplefilter("ignore", DifusionWarning)
    try:
        main(**vars(parser.parse_args()))
    except DifusionError as error:
        sys.exit(f"error: {error}")
