"""The real MRtrix3, as the judge of what we read and write."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

needs_mrtrix = pytest.mark.skipif(not shutil.which("mrconvert"), reason="MRtrix3 is not installed")


def mrtrix(*words):
    done = subprocess.run(
        [*map(str, words), "-quiet", "-nthreads", "0"], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def table_of(image, *options):
    """x, y, z in scanner axes and b."""
    return np.loadtxt(mrtrix("mrinfo", image, "-dwgrad", *options).splitlines())


def fslgrad(stem):
    return "-fslgrad", stem.with_suffix(".bvec"), stem.with_suffix(".bval")


def as_mrtrix_sees(image):
    """The values and the affine, along the scanner's axes."""
    copy = image.with_name("seen.nii")
    mrtrix("mrconvert", image, copy, "-strides", "1,2,3,4", "-force")
    seen = nib.load(copy, mmap=False)
    return np.asarray(seen.dataobj), seen.affine
