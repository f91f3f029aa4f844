import gzip
import resource

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion import InputError
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.support import machine
from tests.helpers import load, phantom, save, start

VALUES = np.arange(4 * 5 * 6 * 3).reshape(4, 5, 6, 3)


def image(dtype="f4", kind=nib.Nifti1Image, order="<", data=VALUES):
    made = kind(data.astype(dtype), np.eye(4), kind.header_class(endianness=order))
    made.set_data_dtype(dtype)
    return made


def scaled():
    made = image("i2", data=VALUES * 4 - 8)
    made.header.set_slope_inter(0.25, 2)
    return made


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "A.NII.GZ", "A.NII.gz"])
@pytest.mark.parametrize(
    "made",
    [
        *map(image, ("i2", "u2", "f8")),
        image(order=">"),
        image(kind=nib.Nifti2Image),
        scaled(),
        image(data=VALUES[..., None]),
    ],
    ids=["int16", "uint16", "float64", "big-endian", "nifti-2", "slope", "five axes"],
)
def test_every_storage_gives_the_same_values_and_is_written_as_plain_float32(tmp_path, made, name):
    raw = made.to_bytes()
    (tmp_path / name).write_bytes(gzip.compress(raw) if name.lower().endswith("gz") else raw)
    found = open_image(tmp_path / name)
    assert (found.read() == VALUES).all()
    out = nib.load(write_image(tmp_path / "out.nii.gz", found.read(), found))
    assert (type(out), out.shape, out.get_data_dtype()) == (type(made), made.shape, np.dtype("f4"))
    assert (out.dataobj.get_unscaled().reshape(VALUES.shape) == VALUES).all()


def test_qform_sform_and_extensions_are_kept_exactly(tmp_path):
    made = image()
    made.set_qform(
        nib.affines.from_matvec(2 * nib.eulerangles.euler2mat(0.3, 1.2, 0.1), (1, 2, 3)), 1
    )
    made.set_sform(np.diag([-3.0, 2, 2.5, 1]), 4)
    made.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    nib.save(made, tmp_path / "a.nii")
    found = open_image(tmp_path / "a.nii")
    before, after = (
        found.header,
        nib.load(write_image(tmp_path / "b.nii", found.read(), found)).header,
    )
    for key in before:
        if key.startswith(("q", "s", "pixdim", "dim")) and not key.startswith("scl"):
            assert np.array_equal(before[key], after[key]), key
    assert after.extensions[0].get_content() == b"kept"


def test_an_offset_of_zero_puts_the_voxels_after_the_header(tmp_path):
    raw = bytearray(image().to_bytes())
    raw[108:112] = bytes(4)
    (tmp_path / "a.nii").write_bytes(raw)
    assert (open_image(tmp_path / "a.nii").read() == VALUES).all()


@pytest.mark.parametrize("name", ["a", "a.nii.bz2", "a.Nii"])
def test_a_name_of_no_known_format_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(image().to_bytes())
    with pytest.raises(InputError, match=r"no known format.*\.nii\.gz"):
        open_image(tmp_path / name)


def claiming(path, shape):
    header = nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_offset(544)
    path.write_bytes(gzip.compress(header.binaryblock + bytes(2000)))


def uniform(low, high):
    return np.random.default_rng(0).uniform(low, high, (20, 20, 8, 3)).astype("f4")


SPOILERS = {
    "cut short": lambda p: p.write_bytes(p.read_bytes()[:-3000]),
    "damaged": lambda p: p.write_bytes(p.read_bytes()[:-8] + bytes(8)),
    "not a NIfTI": lambda p: p.write_text("<html>"),
    "with .gz if it is compressed": lambda p: p.write_bytes(gzip.decompress(p.read_bytes())),
    "is a link": lambda p: (p.unlink(), p.symlink_to("nowhere")),
    "does not exist": lambda p: p.unlink(),
    "one volume": lambda p: save(p, phantom().noisy[..., 0]),
    "phase image": lambda p: save(p, np.tile(uniform(-np.pi, np.pi), 5)[..., :13]),
    "too large for float32": lambda p: save(p, phantom().noisy.astype("f8") * 1e50),
    "limit of 4,096 volumes": lambda p: claiming(p, (10, 10, 10, 5000)),
    "header claims": lambda p: claiming(p, (500, 500, 500, 13)),
}


@pytest.mark.parametrize("cause", SPOILERS)
def test_a_bad_image_gets_one_line_and_leaves_nothing(difusion, dwi, tiny, tmp_path, cause):
    SPOILERS[cause](dwi)
    difusion("denoise", dwi, tmp_path / "out" / "a.nii", *tiny).refused(dwi, cause)
    assert not list(tmp_path.glob("out/*"))


def test_a_phase_image_is_known_by_its_name(tmp_path):
    with pytest.raises(InputError, match="phase image"):
        open_scan(save(tmp_path / "sub-1_part-phase_dwi.nii", phantom().noisy))


@pytest.mark.parametrize(
    "shape", [(2000, 2000, 2000, 100), (2**40, 2, 2, 2), (500, 500, 500, 4000)]
)
def test_terabytes_are_refused_under_a_cap_on_memory_and_time(tmp_path, shape):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    claiming(tmp_path / "a.nii.gz", shape)
    process = start("denoise", tmp_path / "a.nii.gz", tmp_path / "b.nii", preexec_fn=cap)
    assert "over the limit" in process.communicate(timeout=60)[1]
    assert process.returncode == 2


def test_a_job_too_large_for_its_memory_says_what_it_needs(difusion, dwi, tiny, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    difusion("denoise", dwi, dwi.with_name("out.nii"), *tiny).refused(dwi, "needs about 0.5 GB")


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "100000 100000"}, 1),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.cfs_quota_us": "250000", "cpu.cfs_period_us": "100000"}, 3),
    ],
)
def test_the_thread_budget_obeys_a_cgroup_and_slurm(tmp_path, monkeypatch, files, threads):
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_cgroups", lambda _: [tmp_path])
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    assert machine.thread_budget() == threads


@pytest.mark.parametrize(
    ("mask", "shift", "cause"),
    [
        (np.ones((5, 5, 5)), 0, "own grid"),
        (phantom().brain, 3, "elsewhere in space"),
        (0 * phantom().brain, 0, "empty"),
    ],
)
def test_a_bad_mask_is_refused(difusion, dwi, tiny, mask, shift, cause):
    path = save(
        dwi.with_name("mask.nii"), mask.astype("u1"), phantom().affine + shift * np.eye(4, k=3)
    )
    difusion("denoise", dwi, dwi.with_name("out.nii"), "--mask", path, *tiny).refused(path, cause)


def test_slices_follow_the_headers_slice_axis(difusion, dwi, tiny, tmp_path):
    sagittal = nib.Nifti1Image(
        np.moveaxis(phantom().noisy, 2, 0), phantom().affine[:, [2, 0, 1, 3]]
    )
    sagittal.header.set_dim_info(slice=0)
    difusion("denoise", dwi, tmp_path / "a.nii", *tiny).succeeded()
    nib.save(sagittal, dwi)
    difusion("denoise", dwi, tmp_path / "b.nii", *tiny).succeeded()
    np.testing.assert_allclose(
        np.moveaxis(load(tmp_path / "b.nii"), 0, 2), load(tmp_path / "a.nii"), atol=0.5
    )
