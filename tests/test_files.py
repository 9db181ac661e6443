import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jplo._files.reading import Source
from jplo._files.text import read_table

TABLE = np.array([[1.5, -0.25], [1234.5, 3e-7], [0, 2]])
CLEAN = "1.5,-0.25\n1234.5,3e-07\n0,2\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TITLED = "Mesure du 3 décembre, série 2\n\nintensité,déphasage\n" + CLEAN


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        *(
            TITLED.encode(name)
            for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
        ),
        EUROPEAN.encode(),
        ("sep=;\n" + EUROPEAN.replace("1234", "1.234")).encode(),
        EUROPEAN.replace(";", "\t").encode(),
        EUROPEAN.replace(";", "  ").encode(),
        CLEAN.replace("\n", ",\r\n,,\r\n").encode(),
        CLEAN.replace("\n", "\r").replace("-", "\u2212").encode(),
        b'"1.5","-0.25"\n"1,234.5","3E-07"\n"0","2"',
        b"% saved by MATLAB\n   1.5000000e+00  -2.5000000e-01\n 1234.5 3.0D-07\n# note\n0 2",
        b",0,1\n0,1.5,-0.25\n1,1234.5,3e-07\n2,0,2\n",
        b"0,1\n" + CLEAN.encode(),
        b"p,q,remark\n1.5,-0.25,\n1234.5,3e-07,checked\n0,2,\n",
        CLEAN.replace("1.5", "\uff11\uff0e\uff15").encode(),
        b"name,p,q\nHH,1.5,-0.25\nHV,1234.5,3e-07\nVV,0,2\n",
    ],
)
def test_untidy_text_reads_like_clean_text(content):
    np.testing.assert_array_equal(read_table(content).values, TABLE)


@pytest.mark.parametrize(
    "text",
    [
        "1.5-2i,0+0.5i",
        " (1.500e+00-2.000e+00j) (0.000e+00+5.000e-01j)",
        "(1.5+-2j),0.5j",
        "   1.5000 - 2.0000i   0.0000 + 0.5000i",
        "1,5-2i;0,5i",
        "1.5 - 2.0im\t0.5*I",
    ],
)
def test_complex_numbers(text):
    np.testing.assert_array_equal(read_table(text.encode()).values, [[1.5 - 2j, 0.5j]])


def test_spreadsheet_imaginary_unit():
    np.testing.assert_array_equal(read_table(b"i,1+i\n2,-i\n").values, [[1j, 1 + 1j], [2, -1j]])


def test_one_column_with_decimal_commas():
    np.testing.assert_array_equal(read_table(b"1,5\n0,05\n").values, [[1.5], [0.05]])
    np.testing.assert_array_equal(read_table(b"1,5\n2,25\n", ",").values, [[1.5], [2.25]])
    np.testing.assert_array_equal(read_table(b"1,5\n2,25\n", ".").values, [[1, 5], [2, 25]])


@pytest.mark.parametrize(
    "content, message",
    [
        (b"1,5\n2,25\n", "line 1.*--decimal"),
        (b"1,234;5\n2,500;6\n", "thousands.*--decimal"),
        (b"1.5,2\n3\n4,5.5\n", "line 2 has 1 cells"),
        (b"1.5,2,3\n4,,6\n", "line 2, column 2"),
        (b"1.5,2,oops\n4,5,6\n", "line 1, column 3: 'oops'"),
        (b"1.5\n#N/A\n2\n", "line 2"),
        (b"n/a\n1.5\n2\n", "line 1"),
        (b"only words\n", "no row of numbers"),
        (b"\x89PNG\r\n\x1a\n\0 and more bytes", "neither text"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(content, message):
    with pytest.raises(ValueError, match=message):
        read_table(content)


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


@pytest.mark.parametrize(
    "name, save",
    [
        ("p.npz", lambda path: np.savez(path, A=A, b=B, notes=np.array([{}]))),
        ("other_names.npz", lambda path: np.savez_compressed(path, Phi=A, y=B)),
        ("v4.mat", lambda path: scipy.io.savemat(path, {"A": A, "b": B}, format="4")),
        ("v7.mat", lambda path: scipy.io.savemat(path, {"a": A, "B": B}, do_compression=True)),
        ("v73.mat", lambda path: save_hdf5(path, True)),
        ("p.h5", lambda path: save_hdf5(path, False)),
        ("p.csv", lambda path: np.savetxt(path, np.c_[B, A], header="b p q", comments="")),
    ],
)
def test_formats(tmp_path, name, save):
    save(tmp_path / name)
    matrix, vector = Source(tmp_path / name, 2**20).load_pair(None, None, [])
    np.testing.assert_array_equal(matrix, A)
    np.testing.assert_array_equal(vector.ravel(), B)


def test_an_ambiguous_file_lists_what_it_holds(tmp_path):
    np.savez(tmp_path / "p.npz", Phi=A, dark=B, light=B)
    with pytest.raises(ValueError, match=r"--b-var.*Phi \(3 × 2 complex128\), dark"):
        Source(tmp_path / "p.npz", 2**20).load_pair(None, None, [])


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
    causes = {"objects.npy": "pickled", "A.pkl": "pickle", "huge.npz": "limit", "huge.h5": "limit"}
    for name, cause in (causes | {"cut.npz": "Cannot read"}).items():
        with pytest.raises(ValueError, match=cause):
            Source(tmp_path / name, 2**31).load_only("A", "--a-var")


def test_files_saved_by_matlab(shared):
    def arrays(path):
        source = Source(path, 2**31)
        loaded = {name: source.load(name) for name in source.numeric()}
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
    counts = Source(shared("data/bell_counts.csv"), 2**31).load("4")
    np.testing.assert_array_equal(counts.ravel(), np.load(shared("data/bell_36.npz"))["b"])
