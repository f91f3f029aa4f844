"""A study as people keep them, and the official validator."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from pydra_difusion.scan.tables import beside
from tests.helpers import make_bids, phantom

SNR = 6
AP = "ses-1/dwi/sub-01_ses-1_dir-AP_part-mag_dwi.nii"
PHASE = AP.replace("mag", "phase")
PA = "ses-1/dwi/sub-01_ses-1_dir-PA_dwi.nii.gz"
REAL = "ses-2/dwi/sub-01_ses-2_dir-AP_part-real_dwi.nii"
IMAGINARY = REAL.replace("real", "imag")
IGNORED = "ses-2/dwi/sub-01_ses-2_acq-aborted_dwi.nii"
BOLD = "ses-1/func/sub-01_ses-1_task-rest_bold.nii"
FIELD_MAPS = [f"ses-{n}/fmap/sub-01_ses-{n}_dir-PA_epi.nii" for n in (1, 2)]


def noise(shape, seed):
    real, imaginary = np.random.default_rng(seed).normal(0, phantom(snr=SNR).sigma, (2, *shape))
    return real + 1j * imaginary


def complex_scan(seed=0):
    clean = phantom(snr=SNR).clean
    ramp = np.linspace(-2, 2, len(clean))[:, None, None, None]
    return clean * np.exp(1j * ramp) + noise(clean.shape, seed)


def put(path, data, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data.astype(np.float32), phantom().affine)
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    if fields:
        beside(path, ".json").write_text(json.dumps(fields))


def annex(root, path):
    """Leave a link in the place of a file, as git-annex does."""
    key = f"MD5E-s{path.stat().st_size}--{hashlib.md5(path.read_bytes()).hexdigest()}"
    key += "".join(path.suffixes)
    stored = root / ".git/annex/objects/Xx/Yy" / key / key
    stored.parent.mkdir(parents=True, exist_ok=True)
    path.replace(stored)
    stored.chmod(0o444)
    path.symlink_to(os.path.relpath(stored, path.parent))


def make_whole_study(root):
    """Participant 01 has two sessions with a bit of everything; 02 has one plain run."""
    make_bids(root, 0)
    folder, first, second = root / "sub-01", complex_scan(1), complex_scan(2)
    b0, reverse = abs(first[..., 0]), {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}
    put(folder / AP, abs(first))
    put(folder / PHASE, np.angle(first), Units="rad")
    put(folder / PA, abs(complex_scan(3)), **reverse, IntendedFor=[AP, REAL])
    put(folder / PA.replace("_dwi.", "_noRF."), abs(noise((*b0.shape, 3), 4)))
    put(folder / PA.replace("_dwi.", "_sbref."), b0, **reverse)
    put(folder / REAL, second.real)
    put(folder / IMAGINARY, second.imag)
    put(folder / IGNORED, abs(second))
    put(folder / BOLD, abs(first), TaskName="rest", RepetitionTime=1)
    put(folder / "ses-1/anat/sub-01_ses-1_T1w.nii.gz", b0)
    put(folder / FIELD_MAPS[0], b0, **reverse, IntendedFor=[AP, PHASE, BOLD])
    uris = [f"bids::sub-01/{name}" for name in (REAL, IMAGINARY, IGNORED)]
    put(folder / FIELD_MAPS[1], b0 + 1, **reverse, IntendedFor=uris)
    put(root / "sub-02/ses-1/dwi/sub-02_ses-1_dwi.nii.gz", abs(second))
    scans = "".join(f"{name.removeprefix('ses-1/')}\tn/a\n" for name in (AP, PHASE, PA, BOLD))
    for name, text in {
        ".bidsignore": "# not BIDS\n*_noRF.*\n**/dwi/*acq-aborted*\n",
        "participants.tsv": "participant_id\tage\nsub-01\t31\nsub-02\t47\n",
        "participants.json": '{"age": {"Description": "Age", "Units": "year"}}',
        "sub-01/sub-01_sessions.tsv": "session_id\nses-1\nses-2\n",
        "sub-01/ses-1/sub-01_ses-1_scans.tsv": f"filename\tacq_time\n{scans}",
    }.items():
        (root / name).write_text(text)
    for name in (AP, PHASE, PA, FIELD_MAPS[0]):
        annex(root, folder / name)
    return root


def validate(root):
    """The official validator's errors, and its summary."""
    validator = Path(sys.executable).with_name("bids-validator-deno")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    answer = subprocess.run([validator, root, "--json"], capture_output=True, env=environment)
    assert answer.stdout, answer.stderr
    found = json.loads(answer.stdout)
    return [i for i in found["issues"]["issues"] if i["severity"] == "error"], found["summary"]
