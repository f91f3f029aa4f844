"""The quality measures that a study has of each run, and when each is bad."""

from typing import NamedTuple

from pydra_difusion.report.wording import significant

LOW, HIGH = -1, 1


class Measure(NamedTuple):
    """One numeric column of the study's table."""

    title: str
    description: str
    style: str = ".2f"  # a format, or "" for two significant digits
    bad: int = 0  # the side on which it is bad; 0 if it is not judged
    limit: float | None = None  # which holds in any study
    #: A floor on the spread among comparable runs: relative to their median, and absolute.
    spread: tuple[float, float] | None = None
    max_margin: float | None = None  # over their median; further off is an outlier at any spread
    units: str | None = None

    def text(self, value: float | None) -> str:
        """Format a value in this column's style."""
        return format(value, self.style) if self.style and value is not None else significant(value)


_SNR = Measure(
    "SNR at b0",
    "The median raw signal in tissue at b0, over σ.",
    "",
    LOW,
    spread=(0.07, 0),
    max_margin=0.5,
)
_OF_RESIDUAL = "The share of the {} that went into the residual."
_WORTH = "The averaged scans that the result is worth, for {} in white matter."
_HELD_OUT = "R² with which a tensor of the {} series predicts raw directions, in white matter."
#: In the order of the page, where each shell's SNR follows that at b0.
MEASURES = {
    "snr_b0": _SNR._replace(limit=6),
    "motion": Measure(
        "Motion in voxels",
        "The most that a volume moved; 0 if too little to matter to denoising.",
        ".1f",
        HIGH,
        limit=1,
        spread=(0, 0.15),
        units="voxels",
    ),
    "dropped_slices": Measure("Dropped slices", "Slices with too little signal.", "d"),
    "spikes": Measure("Spikes", "Slices with stripes, a hot voxel or too much signal.", "d"),
    "corrupt_volumes": Measure("Corrupt volumes", "Volumes that are unlike the others.", "d"),
    "neighbour_correlation": Measure(
        "Neighbour correlation",
        "The mean correlation of each weighted raw volume with the nearest in q-space.",
        bad=LOW,
        spread=(0, 0.025),
    ),
    "worth_fa": Measure("Worth for FA", _WORTH.format("FA"), ".1f"),
    "worth_md": Measure("Worth for MD", _WORTH.format("MD"), ".1f"),
    "detail_kept": Measure(
        "Detail kept",
        "The share of a faint one-voxel change that survives.",
        ".0%",
        LOW,
        spread=(0, 0.03),
    ),
    "median_sigma": Measure(
        "Noise σ",
        "The median noise level in tissue.",
        "",
        HIGH,
        spread=(0.07, 0),
        units="arbitrary",
    ),
    "residual_over_sigma": Measure(
        "Residual over noise", "The size of what was removed, over σ.", bad=HIGH, spread=(0, 0.03)
    ),
    "anatomy_in_residual": Measure(
        "Anatomy in residual", _OF_RESIDUAL.format("fine anatomy"), ".0%", HIGH, spread=(0, 0.03)
    ),
    "contrast_in_residual": Measure(
        "Contrast in residual", _OF_RESIDUAL.format("contrast"), ".0%", HIGH, spread=(0, 0.03)
    ),
    "mean_drift": Measure(
        "Mean drift", "The largest change of a volume's mean.", ".1%", HIGH, spread=(0, 0.004)
    ),
    "backed_off": Measure(
        "Most left raw", "The largest share of a volume's residual that was given back.", ".0%"
    ),
    "net_gain": Measure(
        "Net gain",
        "The rise in a faint one-voxel change's contrast to noise, by the evaluation.",
        ".1f",
        units="dB",
    ),
    "held_out_r2_raw": Measure(
        "Raw held-out R²", _HELD_OUT.format("raw"), ".3f", LOW, spread=(0, 0.01)
    ),
    "held_out_r2_denoised": Measure(
        "Denoised held-out R²", _HELD_OUT.format("denoised"), ".3f", LOW, spread=(0, 0.01)
    ),
}


def measures_for(keys: set[str]) -> dict[str, Measure]:
    """`MEASURES`, and the SNR of each shell among these `keys`."""
    shells = sorted(int(key.removeprefix("snr_b")) for key in keys - MEASURES.keys())
    of_shells = {
        f"snr_b{b}": _SNR._replace(
            title=f"SNR at b={b}",
            description=f"The median raw signal in tissue at b = {b} s/mm², over σ.",
        )
        for b in shells
    }
    return {"snr_b0": MEASURES["snr_b0"]} | of_shells | MEASURES
