"""The public scans that the benchmarks and some tests use: where they come from, and lie."""

import os
from pathlib import Path
from typing import NamedTuple

_CLONE = Path(__file__).parent.parent
_BESIDE_THE_CLONE = _CLONE.parent / "shared" / "data"
DATA = Path(
    os.environ.get("DIFUSION_DATA")
    or (_BESIDE_THE_CLONE if _BESIDE_THE_CLONE.is_dir() else _CLONE / "data")
).absolute()
HOST = "https://github.com"


class MissingScanError(Exception):
    """A public scan has not been fetched."""


class PublicScan(NamedTuple):
    """A folder of a Git repository, and how it becomes a scan."""

    repository: str
    commit: str
    folder: str
    credit: str
    licence: str
    shape: tuple[int, int, int, int]  # of each run
    digest: str  # of the stored values on which the figures were measured
    images: str | None = None  # a pattern of NIfTI files to join; otherwise it holds DICOM
    runs: tuple[str, ...] = ("dwi",)  # the volumes are split evenly among these
    first_slice: int = 0

    @property
    def address(self) -> str:
        """Its page on the web."""
        return f"{HOST}/{self.repository}/tree/{self.commit}/{self.folder}"


SCANS = {
    "trio_retest": PublicScan(
        "neurolabusc/dcm_qa_stc",
        "f3e6492cdb309110632729d5020554191f3cafba",
        "In/Siemens/B15/2_ep2d_DTI_20_dir_AP",
        "GSU/GT CABI, Atlanta; Chris Rorden",
        "BSD-2-Clause",
        (102, 102, 60, 21),
        "b9b19d0b20c30201",
        runs=("run1", "run2"),
    ),
    "philips_32dir": PublicScan(
        "neurolabusc/dcm_qa_philips",
        "b8cb56ef508e056a2e18a30381c7abf5ea57efe2",
        "In/Bangalore_2008/dwi_no-phi",
        "G. Venkatasubramanian and B. Holla, NIMHANS, Bengaluru; Chris Rorden",
        "BSD-2-Clause",
        (128, 128, 60, 33),
        "26ac056935324d0c",
    ),
    "canon_12dir": PublicScan(
        "neurolabusc/dcm_qa_canon",
        "2f5442888cb9fe932c15359014e5b259468dcb5b",
        "In/9000_DTI_PA-ortho",
        "Clement Debacker, GHU Paris; Chris Rorden",
        "BSD-2-Clause",
        (80, 80, 40, 13),
        "afcb5f050f00c149",
    ),
    "philips_mb_12dir_5b0": PublicScan(
        "neurolabusc/dcm_qa_philips_dwi",
        "764a959833cdcd125f0c2d15b2110a1eef40bc75",
        "In/cl/DICOM",
        "Paul S. Morgan, University of Nottingham; Chris Rorden",
        "BSD-2-Clause",
        (112, 112, 32, 17),
        "28ced1db1c6d0b39",
    ),
    "uih_16dir": PublicScan(
        "neurolabusc/dcm_qa_uih",
        "d729bdd785d37ad5f1ed479c305a76f370d8011b",
        "In/DTI_134434/dti_tra_dir16_PA_SaveBySlc__135612",
        "Shan C. Young, United Imaging Healthcare; Chris Rorden",
        "BSD-2-Clause",
        (64, 64, 20, 17),
        "8a9325d44621d67d",
    ),
    "toshiba_oblique_12dir": PublicScan(
        "neurolabusc/dcm_qa_toshiba",
        "8110517725351e5707f8981b838920405062211a",
        "In/Galan/6006_DTI_SAG_30d",
        "Chris Rorden, and those whom the repository names",
        "BSD-2-Clause",
        (64, 64, 40, 13),
        "b12912316a1c777c",
    ),
    "prisma_sagittal_20dir": PublicScan(
        "neurolabusc/dcm_qa_sag",
        "06be62c2f5bd612791de5e1002413a6ee44c753e",
        "In/5_DWI_SagHFmosaic",
        "Chris Rorden, and those whom the repository names",
        "BSD-2-Clause",
        (82, 82, 48, 21),
        "875e5a6422c85930",
    ),
    "cord_30dir": PublicScan(
        "spinalcordtoolbox/sct_tutorial_data",
        "f176fd21cfb0e07978761bfff4867c5f848d4c01",
        "single_subject/data/dmri",
        "NeuroPoly, Spinal Cord Toolbox",
        "MIT",
        (96, 36, 15, 35),
        "918fedcb727edfcf",
        images="dmri.nii.gz",
    ),
    "cord_6dir_tiny": PublicScan(
        "spinalcordtoolbox/sct_testing_data",
        "af4c7e8783c9dcf8bcfc6c53b190af46260bb875",
        "dmri",
        "NeuroPoly, Spinal Cord Toolbox",
        "MIT",
        (40, 42, 5, 7),
        "c9619c0503af5f68",
        images="dmri.nii.gz",
    ),
    "prisma_water": PublicScan(
        "filip-szczepankiewicz/Szczepankiewicz_DIB_2019",
        "71032c399ebf3eca2771918e5e485ea7a05b2d0e",
        "DATA/water/NII",
        "Szczepankiewicz, Hoge and Westin, Data in Brief 2019, doi:10.1016/j.dib.2019.104208",
        "BSD-3-Clause",
        (92, 92, 10, 86),
        "a7527dda75e47866",
        images="*LTE_pt[1-4]*.nii.gz",
        first_slice=7,
    ),
}


def absent() -> list[str]:
    """The scans that have not been fetched."""
    return [name for name in SCANS if not (DATA / name).is_dir()]


def fetched(path: Path) -> Path:
    """`path`, unless it is a file of a public scan that has not been fetched."""
    if path.parent.parent == DATA and not path.exists():
        raise MissingScanError(f"{path.parent.name} is not in {DATA}; `make data` fetches it")
    return path
