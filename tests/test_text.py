"""Tables in text, as people and their programs write them."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from files import read_command

from jplo._files.budget import Budget
from jplo._files.text.source import Columns
from jplo._files.text.table import read_table


def read(content, decimal=None):
    ways = read_table(io.BytesIO(content), Budget(), decimal)
    return Columns(Path("t"), Budget(), ways, None).unnamed("A")[0].load()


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
        b"[[1.5, -0.25],\n [1234.5, 3.0e-07],\n [0.0, 2.0]]",
        b"name,p,q\nHH,1.5,-0.25\nHV,1234.5,3e-07\nVV,0,2\n",
    ],
)
def test_untidy_text_reads_like_clean_text(content):
    np.testing.assert_array_equal(read(content), TABLE)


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
    np.testing.assert_array_equal(read(text.encode()), [[1.5 - 2j, 0.5j]])


def test_spreadsheet_imaginary_unit():
    np.testing.assert_array_equal(read(b"i,1+i\n2,-i\n"), [[1j, 1 + 1j], [2, -1j]])


def test_one_column_with_decimal_commas():
    np.testing.assert_array_equal(read(b"1,5\n0,05\n"), [[1.5], [0.05]])
    np.testing.assert_array_equal(read(b"1,5\n2,25\n", ","), [[1.5], [2.25]])
    np.testing.assert_array_equal(read(b"1,5\n2,25\n", "."), [[1, 5], [2, 25]])


@pytest.mark.parametrize(
    "content, message",
    [
        (b"1,5\n2,25\n", "line 1.*--decimal"),
        (b"1,234;5\n2,500;6\n", "thousands.*--decimal"),
        (b"1.5,2\n3\n4,5.5\n", "line 2 has 1 cells"),
        (b"1.5,2,oops\n4,5,6\n", "line 1, column 3: 'oops'"),
        (b"1.5\noops\n2\n3\n", "line 2: 'oops'"),
        (b"1.5,2.5-,3.5-\n(2.5),1,2-\n1,(2.0),3\n", "line 2, column 1"),
        (b"only words\n", "no row of numbers"),
        (b"\x07\0 and more bytes", "neither text"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 3)).round(4), RNG.random(12).round(4)


def lines(*columns, header=None, sep=","):
    rows = zip(
        *(c for part in columns for c in (part.T if np.ndim(part) == 2 else [part])), strict=True
    )
    body = "".join(sep.join(map(str, row)) + "\n" for row in rows)
    return body if header is None else f"{header}\n{body}"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(line, **texts):
        for name, text in ({"A": lines(A), "b": lines(B)} | texts).items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
        return read_command(line)

    return write


COUNT, NAMES = np.arange(12), [f"s{n}" for n in range(12)]
QUOTED, TIMES = [f'"{n + 1}"' for n in range(12)], [f"2026-01-01 00:00:{n:02}" for n in range(12)]
SHUFFLED = RNG.permutation(40)[:12]


@pytest.mark.parametrize(
    "line, texts, note",
    [
        ("A.csv b.csv", {"A": lines(QUOTED, A, header='"V1" "V2" "V3"', sep=" ")}, "as an index"),
        ("A.csv b.csv", {"A": lines(SHUFFLED, A, header=" 0 1 2", sep=" ")}, "as an index"),
        ("A.csv b.csv", {"A": lines(SHUFFLED, A, header=",0,1,2")}, "as an index"),
        ("A.csv", {"A": lines(COUNT // 4, COUNT % 4, A, B, header=",,p,q,r,b")}, "1:2 as an index"),
        ("A.csv b.csv", {"A": lines(COUNT[::-1], A, header="id,p,q,r")}, "(id) as an index"),
        ("A.csv b.csv", {"A": lines(SHUFFLED, A, header="...1,p,q,r")}, "as an index"),
        ("A.csv", {"A": lines(COUNT, A, B, header="id,p,q,r,b\n,-,-,-,-")}, "line 2 (a header)"),
        ("A.csv", {"A": lines(SHUFFLED, A, B, header=",p,q,r,b\n-,-,-,-,-")}, "as an index"),
        ("A.csv b.csv", {"A": lines(A, header="1,2,3")}, "line 1 (a header)"),
        ("A.csv b.csv --index yes", {"A": lines(COUNT, A)}, "column 1 as an index"),
        ("A.csv b.csv", {"A": lines(A, B, header="p,q,r,b")}, "column 4 (b)"),
        ("A.csv b.csv", {"A": lines(A) + "End of data\n"}, "line 13 (below the data)"),
        ("A.csv b.csv", {"b": lines(B, header="0")}, "line 1 (a header)"),
        ("A.csv b.csv", {"b": lines(COUNT / 10, B, header="t,counts")}, "column 1 (t) as an index"),
        (
            "A.csv b.csv",
            {"b": "Messung 3\n" + lines(B, header="I").replace(".", ",")},
            "Messung 3",
        ),
        ("A.csv b.csv", {"b": lines(TIMES, B, header="when,b")}, "column 2 (b)"),
        ("A.csv b.csv --b-var 2", {"b": "Gain,2\n" + lines(COUNT, B, header="Pixel,N")}, "Gain,2"),
        ("A.csv b.csv", {"b": "Gain,2\n" + lines(NAMES, B, header="name,N")}, "Gain,2"),
        ("A.csv", {"A": lines(A, B, header='"","","","b"')}, "columns 1:3"),
        ("A.csv", {"A": lines(QUOTED, A, B, header='"","","","","b"')}, "column 1 as an index"),
        ("A.csv", {"A": lines(COUNT, COUNT, A, B, header=",Unnamed: 0,0,1,2,b")}, "columns 3:5"),
        ("A.csv", {"A": lines(COUNT + 1, A, B, header="id,A,B,C,b")}, "column 5 (b)"),
        ("A.csv", {"A": lines(A, B, header="# p,q,r,b")}, "(p to r)"),
        ("A.csv", {"A": lines(A, B, header="p,q,r,b\nV,V,V,W")}, "line 2 (a header)"),
        ("A.csv", {"A": lines(A, B, COUNT, header="Run 7,,,,\np,q,r,b,ID")}, "(ID) as an index"),
        ("A.csv b.csv", {"b": lines(B, ["", *COUNT[1:]], header="I,t\n-,-")}, "(t) as an index"),
        ("A.csv b.csv", {"A": lines(QUOTED, A, [""] * 12, header="p,q,r,")}, "as an index"),
        ("A.csv b.csv --weights w", {"A": lines(A, B, header="p,q,r,w")}, "column 4 (w)"),
        ("A.csv --a-var 2:4", {"A": lines(NAMES, A, B, header="n,p,q,r,b")}, "columns 2:4"),
        ("A.csv --a-var 2:4 --b-var 5", {"A": lines(NAMES, A, B)}, "columns 2:4"),
        ("A.csv --a-var 1:3 --b-var 4", {"A": lines(NAMES, A, B)}, "columns 2:4"),  # As in 0.1.0.
        ("A.csv --a-var 1:3", {"A": lines(A, B, ["?x", 1] * 6, header="p,q,r,b,c")}, "columns 1:3"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_is_not_data_is_passed_over_and_named(files, line, texts, note):
    inputs, report = files(line, **texts)
    np.testing.assert_array_equal(np.c_[inputs.A, inputs.b], np.c_[A, B])
    assert note in " ".join(report.values())


def test_whole_numbers_under_numbered_headers(files):
    whole, counts = (1e4 * A).round().astype(int), (1e9 * B).round().astype(int)
    for b in lines(counts, header="0"), lines(COUNT, counts, header=",0"):
        inputs, _ = files("A.csv b.csv", A=lines(whole, header="0,1,2"), b=b)
        np.testing.assert_array_equal(np.c_[inputs.A, inputs.b], np.c_[whole, counts])


def test_data_that_look_like_an_index_or_a_header_are_kept(files):
    ramp = np.c_[COUNT + 1, np.r_[[[2, 3]], 7 * RNG.integers(9, size=(11, 2))]]
    with pytest.warns(UserWarning, match="like a row index.*--index yes"):
        np.testing.assert_array_equal(files("A.csv b.csv", A=lines(ramp))[0].A, ramp)
    batch = np.outer([1, 2, 3, 4], B)
    np.testing.assert_array_equal(files("A.csv b.csv", b=lines(batch))[0].b, batch)


@pytest.mark.parametrize(
    "text",
    [
        lines(SHUFFLED, A),
        lines(COUNT % 6, A),
        lines(COUNT // 4, COUNT % 4, A),
        lines(A, COUNT),
        lines(np.geomspace(400, 700, 12), A),
        lines(COUNT // 4, COUNT % 4, A, header="mask,pixel,p,q,r"),
        lines(COUNT, A, B, header=",a0,a1,a2,sigma"),
        lines(COUNT, A, B, header=",0,1,2,sigma"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_column_unlike_the_others_gets_a_warning_whose_remedy_works(files, text):
    with pytest.warns(UserWarning, match="unlike the others") as caught:
        doubtful, _ = files("A.csv b.csv", A=text)
    remedy = re.search(r"pass (--\S+ \S+)\.", str(caught[0].message))[1]
    np.testing.assert_array_equal(files(f"A.csv b.csv {remedy}", A=text)[0].A, A)
    assert doubtful.A.shape[1] > 3


@pytest.mark.filterwarnings("error")
def test_a_constant_column_or_whole_numbers_throughout_get_no_warning(files):
    for matrix in np.c_[np.ones(12), A], np.c_[A, np.zeros(12)], (A > 0) * 1, (9 * A).round():
        np.testing.assert_array_equal(files("A.csv b.csv", A=lines(matrix))[0].A, matrix)


def test_a_summary_row_and_a_header_of_numbers_are_pointed_out(files):
    with pytest.warns(UserWarning, match="line 13 has 'mean' for an index"):
        files("A.csv", A=lines([*COUNT[:-1], "mean"], A, B, header=",p,q,r,b"))
    with pytest.raises(ValueError, match="--header yes"):
        files("A.csv b.csv", A=(text := lines(A, header="0.5,1.0,1.5")))
    np.testing.assert_array_equal(files("A.csv b.csv --header yes", A=text)[0].A, A)


@pytest.mark.parametrize("gap", ['""', "", "NA", "#N/A"])
@pytest.mark.filterwarnings("ignore:.*unlike the others")
def test_a_gap_is_left_out_under_zero_weight_and_else_named(files, gap):
    b, w = [*B[:4], gap, *B[5:]], COUNT != 4
    for line, texts in [
        ("A.csv b.csv --weights w.csv", {"b": lines(b, header="b"), "w": lines(1 * w)}),
        ("A.csv --weights w", {"A": lines(A, b, 1 * w, header="p,q,r,b,w")}),
    ]:
        inputs, _ = files(line, **texts)
        np.testing.assert_array_equal(inputs.b, np.where(w, B, np.nan))
        np.testing.assert_array_equal(np.c_[inputs.A, inputs.weights], np.c_[A, w])
        with pytest.raises(ValueError, match=r"csv, line 6, column \d: b has a missing value"):
            files(line.split(" --")[0], **texts)


@pytest.mark.parametrize(
    "options, text",
    [
        ("", lines(np.stack([A, A**2], 2).reshape(12, 6), header="re0,im0,re1,im1,re2,im2")),
        ("", lines(A**2, A, header="Im(p),Im(q),Im(r),Re(p),Re(q),Re(r)")),
        ("", lines(np.array([[f"({v},{v * v})" for v in row] for row in A]), sep=" ")),
        ("--complex pairs", lines(np.stack([A, A**2], 2).reshape(12, 6))),
        ("--complex halves", lines(A, A**2)),
        ("--a-var 1:3 --imag 4:6", lines(A, A**2)),
        ("--imag w.csv", lines(A)),
    ],
)
def test_separate_real_and_imaginary_parts(files, options, text):
    inputs, _ = files(f"A.csv b.csv {options}", A=text, w=lines(A**2))
    np.testing.assert_array_equal(inputs.A, A + 1j * A**2)


def test_what_first_shows_far_below_the_first_lines():
    plain = b"1;22\n" * 100_000
    np.testing.assert_array_equal(read(plain + b"0,5;1.234,5\n")[-1], [0.5, 1234.5])
    np.testing.assert_array_equal(read(plain + b"\n# note\n2i;3\n")[-2:], [[1, 22], [2j, 3]])
    with pytest.raises(ValueError, match="line 100001, column 2: 'x'"):
        read(plain + b"1;x\n")


GROWTH_OF_MEMORY = r"""
import re, sys
from jplo._files.budget import Budget
from jplo._files.text.table import read_table

def resident(name):
    return 1024 * int(re.findall(name + r":\s*(\d+)", open("/proc/self/status").read())[0])

before = resident("VmRSS")
for limit in map(float, sys.argv[2:]):
    try:
        outcome = read_table(open(sys.argv[1], "rb"), Budget(limit / 2**30))[0].body.values.shape
    except ValueError as error:
        outcome = error
    print(resident("VmHWM") - before, outcome)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_is_that_of_the_numbers_and_the_limit_holds(tmp_path):
    """In a new process, since tracemalloc counts a resized array twice under newer NumPy."""
    path, size = tmp_path / "t.csv", 8 * 5_000_000
    path.write_bytes((b"name," + b"0.25," * 499 + b"7\n") * 10_000)
    command = [sys.executable, "-c", GROWTH_OF_MEMORY, path, str(size / 4), str(2 * size)]
    refused, whole = subprocess.check_output(command, text=True).splitlines()
    assert "--max-gib" in refused and int(refused.split()[0]) < size / 1.5
    assert whole.endswith("(10000, 501)") and size / 2 < int(whole.split()[0]) < 1.5 * size


def test_a_table_wider_than_a_block():
    np.testing.assert_array_equal(read((b"0.25," * 99_999 + b"7\n") * 3)[:, -2:], [[0.25, 7]] * 3)


def test_a_header_may_begin_as_a_binary_format_does(files):
    for header in "PAR1,PAR2,PAR3", "FEA1,FEA2,FEA3", "RDA1,RDA2,RDA3", "BM1,BM2,BM3", "GIF8,p,q":
        np.testing.assert_array_equal(files("A.csv b.csv", A=lines(A, header=header))[0].A, A)


SIGMA = (0.1 + RNG.random(12)).round(3)


@pytest.mark.parametrize("name", ["sigma", "counts_err", "Std Dev", "sig(I)", "dI"])
def test_a_column_of_errors_is_no_second_problem(files, name):
    b = lines(B, SIGMA, header=f"counts,{name}")
    with pytest.raises(ValueError, match="column of errors") as caught:
        files("A.csv b.csv", b=b)
    remedy = re.search("(--noise .*) to use it", str(caught.value))[1]
    inputs, _ = files(f"A.csv b.csv {remedy}", b=b)
    np.testing.assert_array_equal(np.c_[inputs.b, inputs.noise], np.c_[B, SIGMA])


@pytest.mark.parametrize(
    "line, texts",
    [
        ("A.csv --noise s", {"A": lines(A, B, SIGMA, header="p,q,r,b,s")}),
        ("A.csv b.csv --b-var 1 --noise 2.csv", {"2": lines(SIGMA)}),
    ],
)
def test_noise_from_a_column_or_a_file(files, line, texts):
    inputs, _ = files(line, **texts)
    np.testing.assert_array_equal(np.c_[inputs.A, inputs.b, inputs.noise], np.c_[A, B, SIGMA])


def spoilt(values, place, value):
    values = values.copy()
    values[place] = value
    return lines(values, header="# Three lines\n\n# above")


@pytest.mark.parametrize(
    "options, texts, message",
    [
        ("", {"A": spoilt(A, (7, 1), np.inf)}, "A.csv, line 11, column 2: A has the value inf"),
        ("--transpose", {"A": spoilt(A.T, (1, 7), np.nan)}, "A.csv, line 5, column 8: A has a"),
        ("", {"b": spoilt(B, 9, np.nan)}, "b.csv, line 13, column 1: b has a missing value"),
        ("--weights w.csv", {"w": spoilt(B, 2, -1)}, "w.csv, line 6, column 1: weights has"),
        ("--noise s.csv", {"s": spoilt(B, 11, 0)}, "s.csv, line 15, column 1: noise has the value"),
    ],
)
def test_a_bad_value_is_named_by_its_file_and_line(files, options, texts, message):
    with pytest.raises(ValueError, match=message):
        files(f"A.csv b.csv {options}", **texts)


def test_in_a_batch_a_bad_value_is_only_pointed_out(files):
    with pytest.warns(UserWarning, match="b.csv, line 13, column 2: b has the value -inf"):
        inputs, _ = files("A.csv b.csv", b=spoilt(np.c_[B, SIGMA], (9, 1), -np.inf))
    np.testing.assert_array_equal(inputs.b[0], B)


PATTERN, AXIS = RNG.random((6, 6)).round(3), np.arange(6) - 3


def labelled(corner, labels):
    return lines(labels, PATTERN, header=",".join(map(str, [corner, *labels])))


@pytest.mark.parametrize(
    "text",
    [
        labelled("", AXIS),
        labelled("y/x", (AXIS / 7).round(2)),
        labelled(0, -AXIS),
        labelled("nan", np.fft.fftfreq(6).round(3)),
        lines(PATTERN, header=",".join(map(str, AXIS / 4))),
        lines(-AXIS, PATTERN),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_labels_of_a_pattern_are_no_pixels(files, text):
    inputs, report = files("b.csv --fourier auto", b=text)
    np.testing.assert_array_equal(inputs.b, PATTERN.ravel())
    assert "passed over" in report["b"]


def test_labels_are_pixels_if_the_user_says_so(files):
    inputs, _ = files("b.csv --fourier auto --header no --index no", b=labelled(0, AXIS))
    assert inputs.stored_shape == (7, 7)


@pytest.mark.parametrize(
    "text, place",
    [
        (lines(PATTERN, [""] * 6), "column 7"),
        (lines([""] * 6, PATTERN), "column 1"),
        (lines(PATTERN) + ",,,,,\n", "line 7"),
    ],
)
def test_an_empty_margin_of_a_pattern_gets_a_warning(files, text, place):
    with pytest.warns(UserWarning, match=f"the empty {place} was left out"):
        files("b.csv --fourier auto", b=text)
