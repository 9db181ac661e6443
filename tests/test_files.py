"""Binary formats, and which array is which."""

import gzip
import io
import os
import pickle
import threading
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from astropy.io import fits
from files import read_command
from PIL import Image

import jplo
from jplo._files.budget import Budget
from jplo._files.files import open_source
from jplo._foundations.atomic import output_file

A, B = np.arange(6).reshape(3, 2) + 1j, np.array([1.0, 2, 3])


def save_hdf5(path, matlab):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        if not matlab:
            file["run/A"], file["run/b"] = A, B
            return
        file["A"] = np.rec.fromarrays([A.real.T, A.imag.T], names="real,imag")
        file["b"] = B[None]
        for dataset in file.values():
            dataset.attrs["MATLAB_class"] = np.bytes_("double")


def save_links(path):
    with h5py.File("other.h5", "w") as other:
        other["counts"] = np.int16([0, 2, 4])
        other["counts"].attrs.update(scale_factor=0.5, add_offset=1.0)
    with h5py.File(path, "w") as file:
        file["raw/T"] = np.rec.fromarrays([A.imag, A.real], names="I,R")
        file["entry/T"], file["entry/loop"] = h5py.SoftLink("/raw/T"), h5py.SoftLink("/")
        file["entry/y"], file["lost"] = (
            h5py.ExternalLink("other.h5", "counts"),
            h5py.SoftLink("/no"),
        )


OCTAVE = """# Created by Octave
# name: note
# type: string
# elements: 1
# length: 2
hi


# name: data
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: complex matrix
# rows: 3
# columns: 2
 (0,1) (1,1)
 (2,1) (3,1)
 (4,1) (5,1)


# name: b
# type: int32 matrix
# ndims: 2
 3 1
  1
  2
  3


# name: S
# type: sparse complex matrix
# nnz: 6
# rows: 3
# columns: 2
""" + "".join(f"{r + 1} {c + 1} ({2 * r + c},1)\n" for c in range(2) for r in range(3))


@pytest.fixture(autouse=True)
def in_a_folder_with_b(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", B)


@pytest.mark.parametrize(
    "line, save",
    [
        ("p.npz", lambda path: np.savez(path, A=A, b=B, notes=np.array([{}]))),
        ("other_names.npz", lambda path: np.savez_compressed(path, Phi=A, y=B, a=2.0)),
        ("basis.npz", lambda path: np.savez(path, A=A, y=B, B=A.real - 3)),
        ("parts.npz", lambda path: np.savez(path, T_re=A.real, T_im=A.imag, y=B)),
        ("initials.npz", lambda path: np.savez(path, Ar=A.real, Ai=A.imag, y=B)),
        ("turned.npz --transpose", lambda path: np.savez(path, T=A.T, y=B)),
        ("v4.mat", lambda path: scipy.io.savemat(path, {"A": A, "b": B}, format="4")),
        ("v7.mat", lambda path: scipy.io.savemat(path, {"a": A, "B": B}, do_compression=True)),
        ("struct.mat", lambda path: scipy.io.savemat(path, {"s": {"t": {"A": A}, "y": B}})),
        ("v73.mat", lambda path: save_hdf5(path, True)),
        ("p.h5", lambda path: save_hdf5(path, False)),
        ("links.h5", save_links),
        ("links.h5 --a-var /entry/T --b-var entry.y", save_links),
        ("p.csv", lambda path: np.savetxt(path, np.c_[B, A], header="b p q", comments="")),
        ("octave.mat", lambda path: Path(path).write_text(OCTAVE)),
        ("octave.mat --a-var S --b-var data.b", lambda path: Path(path).write_text(OCTAVE)),
        ("dense.mtx b.npy", lambda path: scipy.io.mmwrite(path, A)),
        ("sparse.mtx b.npy", lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(A))),
        ("A.txt.gz b.npy", lambda path: np.savetxt(path, A)),
        ("A.txt.bz2 -k 1 b.npy", lambda path: np.savetxt(path, A)),
    ],
)
def test_formats(line, save):
    save(line.split()[0])
    inputs, _ = read_command(line)
    np.testing.assert_array_equal(inputs.A @ np.eye(2), A)
    np.testing.assert_array_equal(inputs.b, B)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "real, imaginary", [("A", "A_imag"), ("A", "Ai"), ("T", "imag_T"), ("T_re", "T_im")]
)
def test_an_imaginary_part_is_not_left_out_in_silence(real, imaginary):
    np.savez("p.npz", b=B, **{real: A.real, imaginary: A.imag})
    with pytest.warns(UserWarning, match=f"--imag {imaginary}"):
        np.testing.assert_array_equal(read_command(f"p.npz --a-var {real}")[0].A, A.real)
    joined, _ = read_command(f"p.npz --a-var {real} --imag {imaginary}")
    np.testing.assert_array_equal(joined.A, A)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs named pipes")
def test_a_pipe_of_any_format():
    save_hdf5("p.h5", False)
    os.mkfifo("pipe")
    content = gzip.compress(Path("p.h5").read_bytes())
    threading.Thread(target=Path("pipe").write_bytes, args=[content], daemon=True).start()
    np.testing.assert_array_equal(read_command("pipe")[0].A, A)


MASKS, FRAMES = np.arange(24).reshape(2, 3, 4) + 1j, np.arange(24, dtype="u2").reshape(2, 3, 4) ** 2


@pytest.mark.parametrize(
    "name, save",
    [
        ("f.tif", lambda path: tifffile.imwrite(path, FRAMES, photometric="minisblack")),
        ("pages.tif", lambda path: [tifffile.imwrite(path, one, append=True) for one in FRAMES]),
        ("f.fits", lambda path: fits.writeto(path, FRAMES)),
        ("f.fits.gz", lambda path: fits.writeto(path, FRAMES.astype(float))),
        ("each.fits", lambda path: [fits.append(path, one) for one in (np.ones(1), *FRAMES)]),
        ("last.npy", lambda path: np.save(path, np.moveaxis(FRAMES, 0, -1))),
        ("columns.txt", lambda path: np.savetxt(path, FRAMES.reshape(2, -1).T)),
        ("stacked.txt", lambda path: np.savetxt(path, FRAMES.reshape(6, 4))),
    ],
)
@pytest.mark.filterwarnings("ignore:.*like an index")
def test_frames_with_one_detector_mask(name, save):
    save(name)
    np.savez("masks.npz", masks=MASKS, seen=FRAMES[0] > 4)
    inputs, _ = read_command(f"masks.npz {name} --masks --weights seen")
    np.testing.assert_array_equal(inputs.b, FRAMES.ravel())
    np.testing.assert_array_equal(inputs.weights.reshape(2, 3, 4), [FRAMES[0] > 4] * 2)


def test_a_stack_on_the_last_axis_of_both():
    np.savez("p.npz", M=np.moveaxis(MASKS, 0, -1), frames=np.moveaxis(FRAMES, 0, -1))
    inputs, _ = read_command("p.npz --masks --stack last")
    np.testing.assert_array_equal(inputs.A.masks, MASKS)
    np.testing.assert_array_equal(inputs.b, FRAMES.ravel())


def test_an_ambiguous_file_lists_what_it_holds():
    np.savez("p.npz", Phi=A, dark=B, light=B)
    with pytest.raises(ValueError, match=r"--b-var.*Phi \(3 × 2 complex128\), dark"):
        read_command("p.npz")


@pytest.mark.parametrize(
    "head, advice",
    [
        (b"Octave-1-L\0", "save -v7"),
        (gzip.compress(b"X\n\0\0"), "write.csv"),
        (b"PAR1\x15\x04", "Parquet"),
    ],
    ids=["octave", "rds", "parquet"],
)
def test_an_unsupported_format_is_named(head, advice):
    Path("file").write_bytes(head)
    with pytest.raises(ValueError, match=advice):
        read_command("file")


def test_a_sparse_matrix_counts_as_sparse():
    matrix = scipy.sparse.eye_array(50_000, format="csc")
    np.save("b.npy", np.ones(50_000))
    scipy.sparse.save_npz("A.npz", matrix)
    scipy.io.savemat("A.mat", {"A": matrix}, do_compression=True)
    scipy.io.mmwrite("A.mtx", matrix)
    for name in "A.npz", "A.mat", "A.mtx":
        assert read_command(f"{name} b.npy --max-gib 0.01")[0].A.nnz == 50_000
        with pytest.raises(ValueError, match="limit"):
            read_command(f"{name} b.npy --max-gib 0.001")


def test_pickles_and_oversized_arrays_are_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    (tmp_path / "A.pkl").write_bytes(pickle.dumps(A))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("A", (10**6,) * 2, "f8", chunks=(8, 8))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "huge.npz").read_bytes()[:50])
    (tmp_path / "long.gz").write_bytes(gzip.compress(b"1," * 30_000_000, 1))
    causes = {"objects.npy": "pickled", "A.pkl": "pickle", "huge.npz": "limit", "huge.h5": "limit"}
    for name, cause in (causes | {"cut.npz": "Cannot read", "long.gz": "limit"}).items():
        with pytest.raises(ValueError, match=cause):
            read_command(f"{name} b.npy")


def test_files_saved_by_matlab(shared):
    def arrays(path):
        readings = open_source(path, Budget()).unnamed("anything")
        loaded = {reading.name: reading.load() for reading in readings}
        return {n: v.toarray() if scipy.sparse.issparse(v) else v for n, v in loaded.items()}

    folder = shared("data/matlab")
    for path in folder.glob("scipy_testcomplex*"):
        np.testing.assert_allclose(
            arrays(path)["testcomplex"], [np.exp(1j * np.pi / 4 * np.arange(9))], atol=1e-15
        )
    for old in [*folder.glob("matjl_v7_*"), folder / "matio_basic_v7.mat"]:
        new, expected = (
            arrays(old.with_name(old.name.replace("_v7_", "_v7.3_").replace("v7.mat", "v73.mat"))),
            arrays(old),
        )
        assert expected and set(expected) <= set(new)
        for name, value in expected.items():
            np.testing.assert_array_equal(new[name], value, err_msg=name)


def test_measured_counts_as_their_makers_saved_them(shared):
    counts = open_source(shared("data/bell_counts.csv"), Budget()).named("4")[0].load()
    np.testing.assert_array_equal(counts.ravel(), np.load(shared("data/bell_36.npz"))["b"])


@pytest.mark.parametrize(
    ("name", "mode", "scale"),
    [("f.png", None, 4000), ("f.png", "P", 20), ("f.bmp", "L", 20), ("f.bmp", "RGB", 20)],
)
def test_a_camera_frame_keeps_its_counts(name, mode, scale):
    counts = scale * np.arange(12).reshape(3, 4)
    frame = Image.fromarray(counts.astype(np.uint8 if mode else np.uint16))
    (frame.convert(mode) if mode else frame).save(name)
    inputs, _ = read_command(f"{name} --fourier auto --centre 1,2.5")
    np.testing.assert_array_equal(inputs.b, counts.ravel())
    assert (inputs.A.signal_shape, inputs.A.detector_shape) == ((1, 2), (3, 4))
    assert inputs.A.centre.tolist() == [1, 2.5]


def test_colour_is_added_up_and_false_colour_refused():
    colours = np.arange(200, 236, dtype=np.uint8).reshape(3, 4, 3)
    Image.fromarray(colours).save("f.png")
    with pytest.warns(UserWarning, match="channels were added"):
        inputs, _ = read_command("f.png --fourier auto")
    np.testing.assert_array_equal(inputs.b, colours.sum(-1).ravel())
    Image.fromarray(colours).quantize().save("f.png")
    with pytest.raises(ValueError, match="false colours"):
        read_command("f.png --fourier auto")


def test_only_a_file_as_jplo_wrote_it_is_replaced(tmp_path):
    def write(text):
        with output_file(tmp_path / "x.csv") as stream:
            stream.write(text)

    write(b"first"), write(b"second")
    assert [path.read_bytes() for path in tmp_path.glob("x*.csv")] == [b"second"]
    for edit in b"edited", b"again":
        (tmp_path / "x.csv").write_bytes(edit)
        with pytest.warns(UserWarning, match="x.kept"):
            write(b"third")
    found = {path.name: path.read_bytes() for path in tmp_path.glob("x*.csv")}
    assert found == {"x.csv": b"third", "x.kept1.csv": b"edited", "x.kept2.csv": b"again"}


@pytest.mark.parametrize("kind", [">f4", ">f8", ">c16", ">i4"])
def test_big_endian_arrays_are_ordinary_ones(kind):
    values = np.arange(1, 13).reshape(3, 4)
    swapped = values.astype(kind)
    for build in jplo.Dense, jplo.CodedDiffraction:
        A = build(values * 1.0)
        np.testing.assert_allclose(build(swapped).to_dense(), A.to_dense(), rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(A.apply(swapped[0]), A.apply(values[0] * 1.0), rtol=1e-5)
        np.testing.assert_allclose(
            A.adjoint(np.ones(A.shape[0], kind)), A.adjoint(np.ones(A.shape[0]))
        )
    assert (jplo.relative_error(swapped, values) < 1e-12).all()
