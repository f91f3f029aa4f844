"""The paper's public scans, fetched through DIPY."""

from pathlib import Path

from pydra_difusion.support.errors import DifusionError, one_line


def fetch_dataset(name: str) -> list[Path]:
    """The image, bval and bvec of ``stanford_hardi`` or ``sherbrooke_3shell``."""
    from dipy import data

    try:
        return [Path(path) for path in data.get_fnames(name=name)]
    except Exception as error:  # DIPY lets urllib's, its own and plain errors through
        cause = f"{name}: could not be downloaded, so this machine may be offline ({error})"
        hint = "Fetch it on a machine with internet and copy ~/.dipy here, or use the phantom"
        raise DifusionError(one_line(f"{cause}. {hint}.")) from error
