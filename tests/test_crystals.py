"""From SHELX's files to atoms, on crystals that gemmi's own tables and plain NumPy make."""

import itertools
from pathlib import Path

import gemmi
import numpy as np
import pytest

import jplo
from experiments.atoms import ordered_atoms, share_found, shuffled_in_shells
from jplo._cli.main import main
from jplo._crystals import api, shelx
from jplo._crystals.peaks import distances
from jplo._crystals.reflections import read_crystal, reduced
from jplo._plots.crystal import _bonds

HEADS = {
    "P 1": "CELL 0.71 7 8 9 80 95 100\nLATT -1",
    "C 1 2/c 1": "CELL 0.71 14 8 10 90 105 90\nLATT 7\nSYMM -X, Y, 1/2-Z",
    "P 41": "CELL 0.71 8 8 11 90 90 90\nLATT -1\nSYMM -X,-Y,.5+Z\nSYMM -Y,X,.25+Z\nSYMM Y,-X,.75+Z",
    "P 32": "cell 0.71 8 8 10 90 90 120\nlatt -1\nsymm -y, x-y, 0.667+z\nsymm y-x, -x, z+0.333",
}


def copies(group, sites):
    return np.array([op.apply_to_xyz(list(site)) for site in sites for op in group.operations()])


def make(folder, name, head=None, seed=0, resolution=0.82):
    """Writes name.ins and name.hkl, with half of the sphere; returns the cell and all atoms."""
    rng, head, group = np.random.default_rng(seed), head or HEADS[name], gemmi.SpaceGroup(name)
    cell, sites = gemmi.UnitCell(*map(float, head.split()[2:8])), []
    while len(sites) * len(group.operations()) < cell.volume / 22:
        atoms = copies(group, tried := [*sites, rng.random(3)])
        if (distances(cell, atoms[:, None] - atoms) < 1.4).sum() == len(atoms):
            sites = tried
    reach = (range(-int(n / 0.8), int(n / 0.8) + 1) for n in cell.parameters[:3])
    hkl = np.array([h for h in itertools.product(*reach) if h > (0, 0, 0)], np.int32)
    hkl = hkl[cell.calculate_d_array(hkl) > resolution]
    points = abs(np.exp(2j * np.pi * hkl @ atoms.T).sum(1)) ** 2
    light = 20 * points * np.exp(-2.5 * cell.calculate_1_d2_array(hkl))
    sigmas = 1 + 0.03 * light
    rows = zip(hkl, light + sigmas * rng.standard_normal(len(hkl)), sigmas, strict=True)
    lines = ["".join(f"{n:4}" for n in h) + f"{i:8.2f}{s:8.2f}" for h, i, s in rows]
    (folder / "c.hkl").write_text("\n".join([*lines, "   0   0   0    0.00    0.00", "rubbish"]))
    (folder / "c.ins").write_text(f"TITL\n{head}\nSFAC C H\nUNIT {len(atoms)} 99\nHKLF 4\nEND\n")
    return cell, atoms


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.slow
def test_the_peaks_are_the_atoms_and_have_the_space_group(tmp_path, name):
    cell, atoms = make(tmp_path, name)
    found = jplo.solve_crystal(tmp_path / "c.hkl")
    assert found.success and (np.diff(found.heights) <= 0).all()
    assert share_found(cell, atoms, found.peaks[: len(atoms)]) == 1
    images = copies(gemmi.SpaceGroup(name), found.peaks)
    assert distances(cell, images[:, None] - found.peaks).min(1).max() < 1e-6
    nearest = np.round(found.peaks[0] * found.density.shape).astype(int) % found.density.shape
    assert found.density[tuple(nearest)] > 0.7 * found.heights[0]


@pytest.mark.parametrize("name", ["P 1", "C 1 2/c 1"])
def test_shuffled_intensities_are_no_success(tmp_path, name):
    make(tmp_path, name)
    crystal, rows = read_crystal(tmp_path / "c.ins")
    found = api.solve_reflections(reduced(crystal, shuffled_in_shells(crystal, rows, 0)), None, 0.2)
    assert not found.success and found.message.startswith("Not solved")


def test_a_symmetry_that_the_crystal_lacks_is_no_success(tmp_path):
    make(tmp_path, "P 1")
    path = tmp_path / "c.ins"
    path.write_text(path.read_text().replace("LATT -1", "LATT 1"))
    assert not jplo.solve_crystal(path, effort=0.2).success


def test_fixed_columns_may_touch_and_leave_out_the_point():
    text = (
        "\n   1   0   0-5.76448 28.3280   1\r\n-100-101 -12  123456     250\n\n   9   9   9   1.0"
    )
    expected = [[1, 0, 0, -5.76448, 28.328], [-100, -101, -12, 1234.56, 2.5]]
    np.testing.assert_array_equal(shelx.read_reflections(text), expected)
    with pytest.raises(ValueError, match="line 2 .*fixed columns"):
        shelx.read_reflections("   1   0   0  323.11   10.61\n1 0 0 323.11 10.61")


def test_instructions_go_on_after_an_equals_sign_and_hold_comments():
    crystal = shelx.read_instructions(
        "REM =\nCELL 0.71 10 =\n 10 10 90 90 90 ! a cube\n LATT 4\nLATT -2\nSFAC C\nSFAC H\n"
        "SFAC O 3.0 13.2 2.2 5.7 1.5 0.3 0.8 32.9 0.2 0 0 0 0.7 16\nUNIT 40 90 10\n"
        "HKLF 3 1 0 1 0 0 0 1 1 0 0\nUNIT 1 1 1"
    )
    assert (crystal.atoms, crystal.cell.volume, crystal.holds_amplitudes) == (50, 1000, True)
    assert gemmi.find_spacegroup_by_ops(crystal.group).hm == "I 1"
    np.testing.assert_array_equal(crystal.reindexing @ [1, 2, 3], [2, 3, 1])
    assert shelx.read_instructions("CELL 1 9 10 10 90 90 90\nSFAC C\nUNIT 1").atoms == 50


def test_a_cif_gives_what_its_shelx_files_do(tmp_path):
    make(tmp_path, "C 1 2/c 1")
    crystal, rows = read_crystal(tmp_path / "c.hkl")
    ins, hkl = ((tmp_path / f"c.{end}").read_text() for end in ("ins", "hkl"))
    tags = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
    pairs = zip(tags, crystal.cell.parameters, strict=True)
    plain = "".join(f"_cell_{tag} {value}(2)\n" for tag, value in pairs)
    plain += f"_chemical_formula_sum 'C{crystal.atoms // 8} H9'\n_cell_formula_units_Z 8\n"
    plain += "_space_group_name_H-M_alt 'C 2/c'\nloop_\n"
    columns = "index_h", "index_k", "index_l", "F_squared_meas", "F_squared_sigma"
    plain += "".join(f"_refln_{column}\n" for column in columns)
    plain += "\n".join(" ".join(f"{v:.9g}" for v in row) for row in rows)
    embedding = f"_shelx_res_file\n;\n{ins}\n;\n_shelx_hkl_file\n;\n{hkl}\n;"
    for text in plain, embedding:
        (tmp_path / "c.cif").write_text(f"data_global\n_title none\ndata_c\n{text}\n")
        own, own_rows = read_crystal(tmp_path / "c.cif")
        assert (own.atoms, own.group) == (crystal.atoms, crystal.group)
        np.testing.assert_allclose(reduced(own, own_rows)[2], reduced(crystal, rows).normalised)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("HKLF 4", "HKLF 5", "HKLF 5 .*twin"),
        ("HKLF 4", "NEUT\nHKLF 4", "neutron"),
        ("CELL", "REM", "no CELL"),
        ("7 8 9", "7 8", "numbers of 'CELL"),
        ("80 95 100", "170 95 10", "is no cell"),
        ("7 8 9", "1.5 1.5 1.5", "is no cell"),
        ("HKLF 4", "HKLF 4 1 9 0 0 0 9 0 0 0 9", "Only .* reflections"),
        ("7 8 9", "700 800 900", "too large"),
        ("LATT -1", "LATT 9", "LATT must be"),
        ("LATT -1", "SYMM X+Y,Y,Z", "no space group"),
        ("LATT -1", "SYMM X,Y", "no space group"),
    ],
)
def test_what_cannot_be_solved_is_named(tmp_path, old, new, words):
    make(tmp_path, "P 1")
    path = tmp_path / "c.ins"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=words):
        jplo.solve_crystal(path)


def test_the_command_writes_peaks_a_res_file_a_map_and_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cell, atoms = make(tmp_path, "C 1 2/c 1")
    assert main(["crystal", "c.hkl", "--plot=p.png", "-op.csv", "-op.res", "-op.ccp4"]) == 0
    assert "Solved" in capsys.readouterr().out and Path("p.png").stat().st_size
    assert Path("p.csv").read_text().startswith("x,y,z,height\n")
    peaks = np.loadtxt("p.csv", delimiter=",", skiprows=1)[: len(atoms), :3]
    assert share_found(cell, atoms, peaks) == 1
    sites = ordered_atoms(Path("p.res"), shelx.read_instructions(Path("p.res").read_text()))
    assert distances(cell, peaks[:, None] - sites).min(1).max() < 1e-3
    grid = gemmi.read_ccp4_map("p.ccp4").grid
    assert min(grid.interpolate_value(gemmi.Fractional(*peak)) for peak in peaks) > 3

    Path("c.res").write_text("a refined model")
    assert main(["crystal", "c.hkl", "-o", "c.res"]) == 2
    assert Path("c.res").read_text() == "a refined model"
    Path("c.hkl").rename("lone.hkl")
    assert main(["crystal", "lone.hkl"]) == 2 and "lone.ins" in capsys.readouterr().err


def test_a_measured_crystal(shared):
    path = shared("data/crystals/SH2185_Cu.cif")
    crystal, found = read_crystal(path)[0], jplo.solve_crystal(path)
    assert found.success
    assert share_found(crystal.cell, ordered_atoms(path, crystal), found.peaks) >= 0.95


def test_includes_dollars_and_remarks_after_a_continuation(tmp_path):
    (tmp_path / "lattice.inc").write_text("LATT -1\n++symmetry.inc\n")
    (tmp_path / "symmetry.inc").write_text("SYMM -X, 1/2+Y, -Z\n")
    text = "CELL 0.71 10 10 = angles\n 10 90 99 90\n+lattice.inc\nSFAC $C H $O\nUNIT 40 90 10\n"
    crystal = shelx.read_instructions(text, tmp_path)
    assert (crystal.atoms, crystal.cell.beta) == (50, 99)
    assert gemmi.find_spacegroup_by_ops(crystal.group).hm == "P 1 21 1"
    with pytest.warns(UserWarning, match="restraints.dfx is included, but missing"):
        shelx.read_instructions(text + "+restraints.dfx", tmp_path)
    (tmp_path / "symmetry.inc").write_text("+lattice.inc")
    with pytest.raises(ValueError, match="includes itself"):
        shelx.read_instructions(text, tmp_path)


@pytest.mark.parametrize("sigma", ["u", "sigma"])
def test_a_cif_on_rhombohedral_axes_with_the_diffractometers_indices(tmp_path, sigma):
    cell = [f"_cell_length_{n} 9" for n in "abc"]
    cell += [f"_cell_angle_{n} 80" for n in ("alpha", "beta", "gamma")]
    columns = "index_h", "index_k", "index_l", "intensity_net", f"intensity_{sigma}"
    loop = ["loop_", *(f"_diffrn_refln_{column}" for column in columns), "1 2 3 40 5"]
    matrix = np.array([[0, 1, 0], [0, 0, 1], [1, 1, 0]])
    items = [
        f"_diffrn_reflns_transf_matrix_{i + 1}{j + 1} {n}" for (i, j), n in np.ndenumerate(matrix)
    ]
    embedded = "_shelx_res_file\n;\nCELL 1 9 9 9 80 80 80\nHKLF 4 1 0 0 1 1 0 1 0 1 0\n;"
    for extra in [embedded], items:
        lines = "data_c", *cell, "_space_group_name_H-M_alt 'R -3'", *extra, *loop
        (tmp_path / "c.cif").write_text("\n".join(lines))
        crystal, rows = read_crystal(tmp_path / "c.cif")
        np.testing.assert_array_equal(crystal.reindexing @ rows[0, :3], [1, 2, 3] @ matrix)
    assert crystal.group == gemmi.SpaceGroup("R -3:R").operations() and rows[0, 4] == 5


def test_a_res_file_keeps_to_its_columns_and_names_at_any_size():
    crystal = shelx.read_instructions("CELL 1 9 9 9 80 80 80\nHKLF 4 1" + " -0.3333333" * 9)
    peaks = np.random.default_rng(0).random((12_000, 3))
    lines = (text := shelx.as_res(crystal, peaks, np.full(len(peaks), 1e5))).splitlines()
    names = {line.split()[0] for line in lines if line.startswith("Q")}
    assert max(map(len, lines)) <= 80 and len(names) == len(peaks) and max(map(len, names)) == 4
    np.testing.assert_array_equal(shelx.read_instructions(text).reindexing, crystal.reindexing)


def test_bonds_are_those_of_all_pairs():
    cell, peaks = gemmi.UnitCell(7, 8, 9, 80, 95, 100), np.random.default_rng(0).random((60, 3))
    gaps = distances(cell, peaks[:, None] - peaks)
    found = sorted(_bonds(cell, peaks, np.ones(60)).T.tolist())
    assert found == np.argwhere((gaps > 1) & (gaps < 1.9)).tolist() != []


@pytest.mark.parametrize("res", ["C.RES", "c.Res"])
def test_a_refined_model_is_refused_as_an_output_in_any_case(tmp_path, monkeypatch, res):
    monkeypatch.chdir(tmp_path)
    make(tmp_path, "P 1")
    Path("c.hkl").rename("C.HKL"), Path("c.ins").rename("C.INS")
    Path(res).write_text("a refined model")
    Path("link.res").symlink_to(res)
    assert [main(["crystal", "C.HKL", "-o", name]) for name in (res, "link.res")] == [2, 2]
    assert Path(res).read_text() == "a refined model"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["P 41", "C 1 2/c 1"])
def test_data_that_end_at_one_angstrom(tmp_path, name):
    cell, atoms = make(tmp_path, name, resolution=1.0)
    found = jplo.solve_crystal(tmp_path / "c.hkl")
    assert found.success and share_found(cell, atoms, found.peaks) >= 0.9
    assert 0 < found.expected_error < 1 and len(tuple(found)) == 5


def test_a_tiny_cell_with_one_heavy_atom(tmp_path):
    """SrTiO₃, whose few distinct reflections must not be evened out."""
    atoms = np.array([[0, 0, 0], [1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
    hkl = np.array([h for h in itertools.product(range(8), repeat=3) if 0 < np.dot(h, h) < 60])
    light = abs(np.exp(2j * np.pi * hkl @ atoms.T) @ [38, 22, 8, 8, 8]) ** 2
    light *= np.exp(-0.05 * (hkl**2).sum(1))
    rows = (
        "".join(f"{n:4}" for n in h) + f"{i:8.2f}    1.00" for h, i in zip(hkl, light, strict=True)
    )
    (tmp_path / "c.hkl").write_text("\n".join(rows))
    head = "CELL 0.71 3.9 3.9 3.9 90 90 90\nSYMM Z,X,Y\nSYMM -Y,X,Z\nSFAC Sr Ti O\nUNIT 1 1 3"
    (tmp_path / "c.ins").write_text(head)
    found = jplo.solve_crystal(tmp_path / "c.hkl")
    assert (
        found.success
        and share_found(gemmi.UnitCell(*[3.9] * 3, 90, 90, 90), atoms, found.peaks) == 1
    )
