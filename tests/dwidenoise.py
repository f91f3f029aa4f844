"""A stand-in for MRtrix's dwidenoise, whose licence is non-commercial, so that it is never run."""

import json
import os
import sys

SCRIPT = """#!{python}
import json, sys
import nibabel as nib, numpy as np
words = sys.argv[1:]
given, out = [word for word in words if word.endswith(".nii")][:2]
image = nib.load(given)
json.dump(dict(words=words, shape=image.shape), open({record!r}, "w"))
if "99" in words:
    sys.exit("\\x1b[01;31mdwidenoise: [ERROR] -extent must not exceed the image dimensions")
nib.save(nib.Nifti1Image(np.float32(0.99 * image.get_fdata()), image.affine), out)
"""


def install(folder, monkeypatch):
    """Put it first on the PATH. The function that is returned tells how it was last called."""
    program, record = folder / "bin" / "dwidenoise", folder / "call.json"
    program.parent.mkdir()
    program.write_text(SCRIPT.format(python=sys.executable, record=str(record)))
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(program.parent), prepend=os.pathsep)
    return lambda: json.loads(record.read_text())
