"""The table of ``difusion evaluate`` for two real scans."""

from pathlib import Path

from benchmarks.running import DATA, DIFUSION, RETEST, Rows, timed
from benchmarks.scans import fetched
from pydra_difusion.evaluation.metrics import load_metrics, lookup
from pydra_difusion.report.tables import cell

_COLUMNS = {
    "Held-out R², DTI": ("model_fit.white_matter.dti.held_out.r2", ".3f"),
    "Held-out R², CSD": ("model_fit.white_matter.csd.held_out.r2", ".3f"),
    "Self R², DTI": ("model_fit.white_matter.dti.self.r2", ".3f"),
    "SNR": ("snr.snr.mean", ".1f"),
    "Ten-direction FA, dB": ("tensor.ten_directions.fa.psnr", ".1f"),
    "Streamlines kept": ("bundle.share_kept", ".0%"),
}


def real_scans(folder: Path) -> Rows:
    """With the ``fast`` preset, since each scan is denoised four times."""
    yield ["Scan", "Arm", *_COLUMNS]
    for dwi in map(fetched, (RETEST, DATA / "philips_32dir" / "dwi.nii.gz")):
        out = folder / dwi.parent.name
        timed(
            [
                *DIFUSION,
                "evaluate",
                dwi,
                "--out",
                out,
                "--preset",
                "fast",
                "--compare",
                "dwidenoise,patch2self",
            ]
        )
        for name, arm in load_metrics(out / "metrics.json")["arms"].items():
            yield [
                out.name,
                name,
                *(cell(lookup(arm, path), style) for path, style in _COLUMNS.values()),
            ]
