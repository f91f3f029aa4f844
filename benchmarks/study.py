"""What sharing a model costs and saves, and how long a large study takes to plan."""

import json
import os
from pathlib import Path

from benchmarks.cases import known, retest
from benchmarks.running import DIFUSION, Rows, available, command, timed, write_scan
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.formats import open_image


def sharing_a_model(folder: Path) -> Rows:
    """A scan denoised by its own model, and by one trained on other scans of its protocol."""
    yield ["Scan", "Model", "Gain, dB", "Contrast kept", "Seconds"]
    others = [known(make_phantom(seed=seed)) for seed in (11, 12)]
    cases = {
        "real repeat": lambda: (retest(), [retest(2)]),
        "another phantom, SNR 12 for 15": lambda: (known(make_phantom(snr=12, seed=13)), others),
    }
    for name, (case, teachers) in available(cases):
        dwi, out, model = (
            write_scan(folder / "dwi.nii", case.data, case.table),
            folder / "out.nii",
            folder / "model",
        )
        files = [
            write_scan(folder / f"{n}.nii", teacher.data, teacher.table)
            for n, teacher in enumerate(teachers)
        ]
        timed([*DIFUSION, "train", *files, "--out", model, "--force"])
        for kind, arm in (("its own", ""), ("shared", f"--model {model}")):
            cost, found = (
                timed(command(f"--no-rician {arm}", dwi, out)),
                case.judge(open_image(out).read()),
            )
            yield [
                name,
                kind,
                f"{found['gain, dB']:.1f}",
                f"{found['contrast kept']:.3f}",
                f"{cost.seconds:.0f}",
            ]


def planning(folder: Path) -> Rows:
    """A dry run over 1,000 participants."""
    phantom, root = make_phantom(shape=(20, 20, 10)), folder / "bids"
    write_scan(folder / "dwi.nii.gz", phantom.noisy, phantom.gradients)
    (folder / "dwi.json").write_text("{}")
    for number in range(1000):
        (place := root / f"sub-{number:04d}" / "dwi").mkdir(parents=True)
        for end in ("nii.gz", "bval", "bvec", "json"):
            os.link(folder / f"dwi.{end}", place / f"sub-{number:04d}_dwi.{end}")
    (root / "dataset_description.json").write_text(
        json.dumps({"Name": "large", "BIDSVersion": "1.10.0"})
    )
    cost = timed([*DIFUSION, "bids", root, folder / "out", "participant", "--dry-run"])
    yield ["Participants", "Seconds to plan"]
    yield ["1,000", f"{cost.seconds:.0f}"]
