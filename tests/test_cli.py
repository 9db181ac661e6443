import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure
from problems import K, error, problem

import jplo
from jplo._cli.main import main

A, B, X = problem()
FIXTURE = Path(__file__).parent / "fixtures" / "run_format_1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    np.savez("problem.npz", A=A, b=B)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


def test_solve_writes_each_format(run):
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("b.txt", B)
    readers = {
        "npz": lambda path: np.load(path)["x"],
        "mat": lambda path: scipy.io.loadmat(path)["x"].ravel(),
        "csv": np.loadtxt,
    }
    for suffix, read in readers.items():
        status, text = run(f"solve A.csv -k {K} b.txt -o answer.{suffix}")
        assert status == 0 and "EXACT" in text and error(read(f"answer.{suffix}"), X) < 1e-10


@pytest.mark.slow
def test_a_reference_wave_fixes_the_sign(run):
    r = np.cos(np.arange(len(B)) ** 2)
    np.savez("hologram.npz", A=A, b=(A @ -X + r) ** 2, wave=r)
    np.savetxt("wave.csv", r)
    for name in "wave", "wave.csv":
        status, _ = run(f"solve hologram.npz -k {K} --reference {name} -o answer.npz")
        assert status == 0 and np.allclose(np.load("answer.npz")["x"], -X)


def test_json_and_plot_with_no_options(run):
    status, text = run("solve problem.npz --json --plot")
    report = json.loads(text)
    assert (status, report["k"], report["support"]) == (0, K, np.flatnonzero(X).tolist())
    assert report["read"]["A"]["shape"] == [60, 20] and report["read"]["b"]["file"] == "problem.npz"
    assert Path("answer.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_batch_in_columns_with_one_bad_problem(run):
    np.savez("many.npz", A=A, b=np.c_[B, 4 * B, B * np.nan])
    status, text = run(f"solve many.npz -k {K} -o x.npz")
    assert status == 1 and "NON_FINITE" in text
    assert error(np.load("x.npz")["x"][1], 2 * X) < 1e-10


@pytest.mark.slow
def test_a_poor_fit_names_the_mix_up(run):
    np.savez("roots.npz", A=A, b=np.sqrt(B))
    status, text = run(f"solve roots.npz -k {K}")
    assert status == 1 and "Pass --amplitudes" in text
    square, b, _ = problem(m=31, d=31)
    np.savez("turned.npz", A=square.T, b=b)
    assert "Try --transpose" in run(f"solve turned.npz -k {K}")[1]
    assert run(f"solve turned.npz -k {K} --transpose")[0] == 0


@pytest.mark.parametrize(
    "line, message",
    [
        ("solve missing.npz", "missing.npz: No such file"),
        ("solve problem.npz -o problem.npz", "would be overwritten"),
        ("solve problem.npz -o x.txt", "must end in"),
        ("solve problem.npz -k 99", "exceeds d"),
        ("solve problem.npz --transpose", "--transpose"),
        ("solve problem.npz --b-var y", "holds: A (60 × 20 float64), b"),
        ("sweep --m 20:10", "empty"),
        ("sweep --m 5:50:0", "step"),
        ("solve problem.npz --seed 99999999999999999999", "--seed"),
        ("sweep --m 5:5:200", "you may mean 5:200:5"),
        ("sweep --snr -10:30:10,-20:0:5 --k 60", "exceeds d"),
        ("sweep --k 2.5", "whole number"),
        ("sweep --k 60", "exceeds d"),
        ("sweep --method sparta,nope", "Unknown method"),
        ("sweep --d 20000 --m 100 --method paper", "memory"),
        ("sweep --m 10,20 --boundary", "three values of m"),
        ("sweep --set step=1", "no method has an option 'step'"),
        ("sweep --set effort=1,2", "one value"),
        ("sweep --set effort", "name=value"),
        ("sweep --over efort=1,2", "Did you mean 'effort'"),
        ("sweep --over effort=1:1000000000", "1,000,000,000 values"),
        ("sweep --method absent:Method", "No module named 'absent'"),
        ("sweep --method json:loads", "json:loads failed"),
        ("plot .", "holds no run"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(run, line, message):
    status, text = run(line)
    assert status == 2 and message in text and os.listdir() == ["problem.npz"]


def test_sweep_then_plot(run):
    status, text = run(
        "sweep --d 12 --m 8:32:12 --k 1,2 --trials 5 --method sparta --label _a$b$ -o one"
    )
    lines = Path("one/trials.csv").read_text().splitlines()
    assert status == 0 and "Computed 30 new trials" in text and Path("one/figure.png").exists()
    assert lines[0].startswith("method,field,d,m,k,snr_db,trial,error") and len(lines) == 31
    assert lines[-1].startswith("_a$b$,real,12,32,2,inf,4,")
    assert run("plot one --boundary --format svg")[0] == 0 == run("plot one -o one.pdf")[0]
    assert ">_a$b$, 50%<" in Path("one/figure.svg").read_text()
    assert Path("one.pdf").read_bytes().startswith(b"%PDF")


def test_sweeps_of_ones_own_method_over_its_options_are_plotted_together(run, monkeypatch):
    Path("mine.py").write_text("from own_methods import Flow")
    monkeypatch.setattr(sys, "path", list(sys.path))
    grid = "sweep --d 8 --m 20,40 --k 2 --trials 3 --method"
    status, text = run(
        f"{grid} mine:Flow,swf --set max_iterations=9 --over step_size=0.5,0.25 -o one"
    )
    assert status == 0 and "Computed 24 new trials" in text and "step_size" in text
    assert run(f"{grid} mine:Flow --set step_size=0.125 -o two")[0] == 0
    stored = jplo.load_run("one")
    assert (
        stored["Flow"].error.shape == (2, 1, 1, 2, 3)
        and stored["swf"].options["max_iterations"] == 9
    )
    Path("mine.py").write_text("raise SystemExit(3)")
    monkeypatch.delitem(sys.modules, "mine")
    assert run("plot one two --format svg --against m/d")[0] == 0 and "mine" not in sys.modules
    figure = Path("one/comparison.svg").read_text()
    assert all(f">Flow, step_size = {step}<" in figure for step in (0.125, 0.25, 0.5))


def test_plots_draw_the_data_on_the_given_axes():
    result = jplo.load_run(FIXTURE)["sparta"]
    first, second = Figure().subplots(2)
    assert jplo.plots.success_curves(result, first, against="m") is first
    np.testing.assert_array_equal(
        first.lines[1].get_xydata(), np.c_[result.m, result.success_rate[:, 0, 1]]
    )
    jplo.plots.accuracy_curves([result], second, against="m")
    np.testing.assert_allclose(
        second.lines[0].get_ydata(), -20 * np.log10(result.error[:, 0, 0]).mean(1)
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it sets the cache folder by XDG_CACHE_HOME")
def test_the_compile_cache_is_the_users_and_can_be_turned_off(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    del environment["JAX_COMPILATION_CACHE_DIR"], environment["TF_CPP_MIN_LOG_LEVEL"]
    line = [
        sys.executable,
        "-m",
        "jplo",
        *["sweep", "--d", "4", "--m", "8", "--k", "1", "--method", "swf"],
    ]
    for index, (extra, is_cached) in enumerate([(["--no-cache"], False), ([], True), ([], True)]):
        command = [*line, *extra, "--out", tmp_path / str(index)]
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        assert any(tmp_path.glob("cache/jplo/*")) == is_cached and b"cpu_aot" not in done.stderr


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_while_solve_compiles(run, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    # No other test solves with these methods, so only their search has yet to compile.
    line = f"solve problem.npz -k {K} --method {'copram' if is_terminal else 'spr'}"
    assert ("compiling\r" in run(line)[1]) == is_terminal
    assert "compiling" not in run(line)[1]


@pytest.mark.slow
def test_a_diffraction_pattern_becomes_an_image(run):
    x, seen = np.random.default_rng(0).random((24, 24)), np.ones((48, 48), bool)
    seen[23:26, 23:26] = False
    np.save("pattern.npy", seen * np.fft.fftshift(abs(np.fft.fft2(x, (48, 48))) ** 2))
    np.save("stop.npy", seen)
    options = "--fourier 24x24 --centred --nonnegative --weights stop.npy"
    status, text = run(f"solve pattern.npy {options} --plot out.png -o out.npz")
    assert status == 0 and "a shift and a reflection" in text and Path("out.png").exists()
    image = np.load("out.npz")["image"]
    assert min(abs(image - x).max(), abs(image[::-1, ::-1] - x).max()) < 1e-6
    assert "at least as long" in run("solve pattern.npy --fourier 64x64")[1]


def test_a_poor_fit_names_another_layout_that_fits(run):
    complex_A, b, _ = problem(is_complex=True, d=10)
    np.savez("view.npz", A=complex_A.view(float), b=b)
    status, text = run(f"solve view.npz -k {K}")
    assert status == 1 and "Pass --complex pairs" in text


def test_plots_of_noisy_grids_and_of_nothing(run):
    result = jplo.load_run(FIXTURE)["sparta"]
    first, second, third = Figure().subplots(3)
    jplo.plots.accuracy_curves(result, first, against="snr_db")
    assert first.get_xticklabels()[-1].get_text() == "no noise"
    assert first.lines[0].get_xdata().tolist() == first.get_xticks().tolist()
    mesh = jplo.plots.heat_map(result, second, snr_db=30).collections[0]
    np.testing.assert_allclose(mesh.get_array()[0], -20 * np.log10(result.error[:, 0, 0]).mean(1))
    assert (jplo.plots.success_curves(result, third, against="k").get_xticks() % 1 == 0).all()
    assert (
        "Nothing to draw: no trial has a recorded time" in run(f"plot {FIXTURE} --cost -o c.png")[1]
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("moment", ["jaxlib", "compiles"])
def test_ctrl_c_ends_it_at_once(tmp_path, moment):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A child inherits "ignore".
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "jplo",
        "sweep",
        "--no-cache",
        "--d",
        "200",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        if moment == "jaxlib":
            next(line for line in process.stderr if moment in line)
        else:  # The folder is made once the compiler has started.
            threading.Thread(target=process.stderr.read, daemon=True).start()
            while not any(tmp_path.glob("runs/*/run.json")) and process.poll() is None:
                time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert process.wait(5) == 130


def test_a_closed_pipe_is_quiet_and_the_files_are_written(run):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jplo", "solve", "-", "-k", str(K), "--plot", "-o", "x.npz"]
    content = Path("problem.npz").read_bytes()
    done = subprocess.run(command, input=content, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert error(np.load("x.npz")["x"], X) < 1e-10 and Path("answer.png").exists()


@pytest.mark.slow
def test_single_precision_frames_give_no_spurious_entries(run):
    np.savez("single.npz", A=A, b=B.astype(np.float32))
    assert json.loads(run("solve single.npz --json")[1])["support"] == np.flatnonzero(X).tolist()


@pytest.mark.slow
def test_single_precision_frames_from_a_detector(run, shared):
    masks, frames = (shared(f"cases/files/{name}") for name in ("masks.npy", "frames.tif"))
    assert json.loads(run(f"solve {masks} {frames} --masks --json")[1])["support"] == [3, 10]
