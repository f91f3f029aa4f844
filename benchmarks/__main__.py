"""Runs the parts named, or all, and writes their figures to results.json and the manual."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    choices,
    coherence,
    denoisers,
    doors,
    error_bars,
    evaluation,
    joining,
    maps,
    pictures,
    quality,
    regions,
    repairs,
    results,
    scale,
    speed,
)
from benchmarks.scans import MissingScanError, absent

PARTS = {
    "maps": maps.compare,
    "error": error_bars.calibration,
    "coverage": error_bars.coverage,
    "regions": regions.calibration,
    "quality": quality.compare,
    "peers": quality.compare_peers,
    "joining": joining.several_series,
    "ranking": denoisers.ranking,
    "speed": speed.on_retest,
    "doors": doors.through_each_door,
    "commands": doors.beside_the_release,
    "fbc": coherence.against_dipy,
    "choices": choices.ablate,
    "repairs": repairs.ablate,
    "hardi": speed.on_hardi,
    "growth": speed.growth,
    "scale": scale.large_studies,
    "evaluation": evaluation.real_scans,
    "pictures": pictures.draw,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
for part in parts:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for row in PARTS[part](Path(folder)):
                print(*row, sep=" | ", flush=True)
                rows.append(row)
        except MissingScanError as error:
            print(f"Left out the rest of {part}: {error}", file=sys.stderr)
    if rows and not absent():  # a table that lacks the real scans must not replace a whole one
        results.record(part, rows)
        results.write_pages()
        if part == "maps":
            maps.draw_trade()
