"""Runs the parts named, or all, and writes their tables to benchmarks/results."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import coherence, evaluation, pictures, quality, repairs, scale, speed, start, study
from benchmarks.scans import MissingScanError

PARTS = {
    "quality": quality.compare,
    "peers": quality.compare_peers,
    "seeds": quality.over_seeds,
    "start": start.against_random,
    "work": start.more_work,
    "presets": quality.compare_presets,
    "repairs": repairs.ablate,
    "speed": speed.on_retest,
    "hardi": speed.on_hardi,
    "growth": speed.growth,
    "fbc": coherence.against_dipy,
    "sharing": study.sharing_a_model,
    "planning": study.planning,
    "scale": scale.large_studies,
    "evaluation": evaluation.real_scans,
    "pictures": pictures.draw,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
(results := Path(__file__).with_name("results")).mkdir(exist_ok=True)
for part in parts:
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        try:
            for number, row in enumerate(PARTS[part](Path(folder))):
                lines.append(
                    f"| {' | '.join(row)} |" + ("" if number else f"\n{'|---' * len(row)}|")
                )
                print(lines[-1], flush=True)
                if number:
                    (results / f"{part}.md").write_text("\n".join(lines) + "\n")
        except MissingScanError as error:
            print(f"Left out the rest of {part}: {error}", file=sys.stderr)
