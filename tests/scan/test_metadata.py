"""A sidecar that was found beside a scan, and cannot be read."""

import numpy as np
import pytest

from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import beside
from tests.helpers import phantom, save, sidecar


def test_the_command_warns_of_it_and_the_record_keeps_that(difusion, dwi, tiny, tmp_path):
    beside(dwi, ".json").write_text('{"SliceEncodingDirection": "j",}')
    answer = difusion("denoise", dwi, tmp_path / "out.nii", *tiny).succeeded()
    assert answer.err.count("dwi.json is not valid JSON") == 1
    assert "sidecar was ignored" in sidecar(tmp_path / "out.nii")["warnings"][0]


@pytest.mark.parametrize("content", [b"", b"[]", b"{", b"\x89PNG\0"])
def test_that_of_a_phase_is_told_too(dwi, tmp_path, content):
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, phantom().noisy.shape)
    phase = save(tmp_path / "phase.nii", angles.astype("f4"))
    assert not open_scan(dwi, phase=phase).load().notes
    beside(phase, ".json").write_bytes(content)
    (note,) = open_scan(dwi, phase=phase).load().notes
    assert "phase.json" in note
    assert str(tmp_path) not in note
