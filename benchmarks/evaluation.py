"""The table of ``difusion evaluate`` for two real scans."""

from pathlib import Path

from benchmarks.running import DATA, DIFUSION, RETEST, Rows, timed
from benchmarks.scans import fetched
from pydra_difusion.evaluation.metrics import load_metrics, lookup
from pydra_difusion.report.tables import cell
from pydra_difusion.scan.formats import write_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import write_gradients

_COLUMNS = {
    "Worth: FA": ("worth.fa", ".1f"),
    "MD": ("worth.md", ".1f"),
    "Detail kept": ("planted.side_1.kept", ".2f"),
    "Crossing kept": ("planted.crossing", "z.2f"),
    "Net gain, dB": ("planted.net_gain_db", "+z.1f"),
    "Error removed, dB": ("repeat.brain.error.removed_db", "z.1f"),
    "Held-out R²": ("model_fit.white_matter.dti.held_out.r2", ".3f"),
    "Lesions found in FA": ("detection.fa.side_1", ".0%"),
    "In MD": ("detection.md.side_1", ".0%"),
    "ICC of FA": ("repeat.white_matter.retest.fa.icc", ".2f"),
}
_SLAB = slice(24, 40)


def real_scans(folder: Path) -> Rows:
    """With the ``fast`` preset, and a slab of the larger scan, since each arm runs seven times."""
    yield ["Scan", "Arm", *_COLUMNS, "Verdict"]
    scans = {
        "trio_retest": [fetched(RETEST), "--repeat", fetched(RETEST.with_name("run2.nii.gz"))],
        "philips_32dir": [_slab(fetched(DATA / "philips_32dir" / "dwi.nii.gz"), folder)],
    }
    for scan, words in scans.items():
        options = "--out", folder / scan, "--preset", "fast", "--compare", "mppca"
        timed([*DIFUSION, "evaluate", *words, *options])
        metrics = load_metrics(folder / scan / "metrics.json")
        for name, arm in metrics["arms"].items():
            cells = (cell(lookup(arm, path), style) for path, style in _COLUMNS.values())
            yield [scan, name, *cells, metrics["verdict"]["arms"].get(name, "")]


def _slab(dwi: Path, folder: Path) -> Path:
    source = open_scan(dwi)
    path = write_image(folder / "slab.nii", source.image.read()[:, :, _SLAB], source.image.affine)
    write_gradients(path, source.gradients)
    return path
