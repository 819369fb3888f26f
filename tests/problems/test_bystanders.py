"""What else a file holds neither changes the plant nor blocks it."""

import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io

import azopg_jax as az
from azopg_jax.problems.files import binary
from tests.problems.test_files import A, B, folder, saved

EYE = np.eye(2)


def matrices(problem):
    return [getattr(problem, name).tolist() for name in "ABQRN"]


PLAIN = [A, B, EYE.tolist(), [[1]], [[0], [0]]]


@pytest.mark.parametrize(
    "bystanders",
    [
        {"kalman": {"Q": 1e-4 * EYE, "R": 0.01}},
        {"ekf": {"Q": EYE * 3, "R": 2}, "noise": {"Q": EYE * 5, "R": 4}},
        {"motor": {"R": 8.4, "N": 70, "E": 12}},
        {"params": {"R": 8.4}},
        {"par": {"a": 1.2, "b": 1.5}},
        {"a": 1.2, "b": 1.5},
        {"a": [1, 2, 3], "b": [1, 0, 0]},
        {"sampled": {"A": EYE, "B": [[1], [2]], "Ts": 0.1}},
        {"e": np.array([[-1 + 1j], [-1 - 1j]])},
        {"E": np.array([[-1 + 1j], [-1 - 1j]])},
        {"e": 2 * EYE},
        {"E": 2.1e11},
        {"E": np.eye(3)},
        {"N": EYE},
        {"N": 100},
        {"N": np.nan},
        {"n": 2},
        {"r": 0.3},
        {"q": np.ones((2, 50))},
        {"K0": [1, 2, 3]},
        {"dt": np.full(99, 0.01)},
        {"sim": {"dt": 0.01}},
        {"log": np.zeros((3, 5000))},
        {"notes": np.array(["a", [1, 2]], object)},
    ],
    ids=lambda values: "+".join(values),
)
def test_a_workspace_loads_with_a_note(bystanders, tmp_path, caplog):
    problem = az.load_plant(saved(tmp_path, **bystanders))
    assert (matrices(problem), problem.initial_gain.any()) == (PLAIN, False)
    assert all(name in caplog.text.replace(str(tmp_path), "") for name in bystanders)


def test_a_struct_too_large_to_read_blocks_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "_MAX_STRUCT_BYTES", 1000)
    assert matrices(az.load_plant(saved(tmp_path, out={"x": np.ones(500)}))) == PLAIN


@pytest.mark.parametrize(
    "text",
    [
        "motor:\n  R: 8.4",
        "log: !include other.yaml",
        "gain: 1\ngain: 2",
        "f: !!python/name:os.nice",
    ],
)
def test_a_document_loads_whatever_else_it_holds(text, tmp_path):
    (tmp_path / "p.yaml").write_text(f"A: {A}\nB: {B}\nQ: 1\n{text}")
    assert matrices(az.load_plant(tmp_path / "p.yaml")) == PLAIN


@pytest.mark.parametrize("group", ["weights", "lqr", "controller", "params"])
def test_a_group_of_weights_is_used_and_announced(group, tmp_path, caplog):
    problem = az.load_plant(saved(tmp_path, kalman={"Q": 7, "R": 8}, **{group: {"Q": 2, "R": 3}}))
    assert (problem.Q[0, 0], problem.R.item()) == (2, 3)
    assert f"{group}.R is read as R" in caplog.text


def test_a_variable_that_was_passed_over_can_be_named(tmp_path, caplog, command):
    path = saved(tmp_path, mine={"R": 8.4})
    az.load_plant(path)
    assert "plant.R=mine.R" in caplog.text
    assert az.load_plant(path, R="mine.R").R.item() == 8.4
    code, output = command("plant=file", "plant.path=p.mat", "plant.R=mine.R", "plots=false")
    assert (code, "No R was given" in output) == (0, False)


@pytest.mark.parametrize(("a", "b", "Ac", "Bc"), [("a", "b", "Ac", "Bc"), ("A", "B", "F", "G")])
def test_two_readings_of_the_plant_are_both_named(a, b, Ac, Bc, tmp_path):
    scipy.io.savemat(path := tmp_path / "p.mat", {a: 1.2, b: 1.5, Ac: A, Bc: B})
    with pytest.raises(
        az.InputError, match=f"plant.A={a} plant.B={b}, or plant.A={Ac} plant.B={Bc}"
    ):
        az.load_plant(path)
    assert matrices(az.load_plant(path, A=Ac, B=Bc)) == PLAIN
    assert az.load_plant(path, A=a, B=b).A.item() == 1.2
    with pytest.raises(az.InputError, match="must name one of its variables"):
        az.load_plant(path, A="Alin")


@pytest.mark.parametrize("name", ["dt", "Ts"])
def test_a_step_that_could_be_a_sample_time_has_a_way_out(name, tmp_path):
    path = saved(tmp_path, **{"Ts": 0, name: 0.01})
    with pytest.raises(az.InputError, match=r"sample time.*simulation's step.*plant\.dt=0"):
        az.load_plant(path)
    assert matrices(az.load_plant(path, dt=0)) == PLAIN
    assert (az.load_plant(path, dt=0).dt, az.load_plant(path, dt=0.01).dt) == (None, 0.01)


def test_a_singular_E_has_a_way_out(tmp_path):
    with pytest.raises(az.InputError, match=r"plant\.E=1"):
        az.load_plant(path := saved(tmp_path, E=np.ones((2, 2))))
    assert matrices(az.load_plant(path, E=1)) == PLAIN


def layout(matrix, header, row, names=str, separator=","):
    rows = np.atleast_2d(np.array(matrix, float)).tolist()
    lines = [header.format(separator.join(map(names, range(len(rows[0])))))] * bool(header)
    lines += [
        row.format(separator.join(map(repr, cells)), zero=index, one=index + 1, odd=2 * index + 7)
        for index, cells in enumerate(rows)
    ]
    return "\n".join(lines)


LAYOUTS = {
    "pandas": (",{}", "{zero},{}"),
    "pandas with names": (",{}", "{zero},{}", "u{}".format),
    "pandas, filtered": (",{}", "{odd},{}", "u{}".format),
    "pandas, named index": ("index,{}", "{zero},{}", "u{}".format),
    "pandas, saved twice": (",Unnamed: 0,{}", "{zero},{zero},{}", "u{}".format),
    "pandas, no header": ("", "{zero},{}"),
    "pandas, no index": ("{}", "{}"),
    "pandas, tabs": ("\t{}", "{zero}\t{}", str, "\t"),
    "write.csv": ('"",{}', '"{one}",{}', lambda i: f'"V{i + 1}"'),
    "write.csv2": ('"";{}', '"{one}";{}', lambda i: f'"V{i + 1}"', ";"),
    "write.table": ("{}", '"{one}" {}', lambda i: f'"V{i + 1}"', " "),
    "write.table, no quotes": ("{}", "{one} {}", lambda i: f"V{i + 1}", " "),
    "print(DataFrame)": ("   {}", "{zero}  {}", "u{}".format, "  "),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_row_numbers_never_become_entries(name, tmp_path):
    given = {"A": A, "B": [[0], [1]], "Q": [[2, 0], [0, 3]], "R": [[4]], "N": [[0], [1]]}
    texts = {key: layout(matrix, *LAYOUTS[name]) for key, matrix in given.items()}
    path = folder(tmp_path, **texts, K0=layout([[0, 1]], *LAYOUTS[name]))
    problem = az.load_plant(path)
    assert (matrices(problem), problem.initial_gain.tolist()) == (list(given.values()), [[0, 1]])


def test_row_numbers_in_one_table_alone(tmp_path):
    path = folder(tmp_path, A=layout(A, "", "{}"), B=",u\n0,0.0\n1,1.0")
    assert az.load_plant(path).B.tolist() == [[0], [1]]
    with pytest.raises(az.InputError, match=r"row numbers, or entries.*index=False.*0\.0"):
        az.load_plant(folder(tmp_path, B="0,0.0\n1,1.0"))
    for text in ("0.0,0.0\n1.0,1.0", "u1,u2\n0.0,0.0\n1.0,1.0", "Inputs\n0.0 0.0\n1.0 1.0"):
        assert az.load_plant(folder(tmp_path, B=text)).B.tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "A: [[0,1.5], [-2.25, -3]]\nB: [.5,1 ]\nK0: [0,0]",
        "A: [[0,1.5],[-2.25,-3],]\nB: [[.5],\n  [1]]",
        "x: &x {A: 9, Q: 1}\ny: &y {B: [.5, 1], Q: 5}\n<<: [*x, *y]\nA: [[0, 1.5], [-2.25, -3]]",
    ],
)
def test_valid_yaml_loads(text, tmp_path):
    (tmp_path / "p.yaml").write_text(text)
    assert matrices(az.load_plant(tmp_path / "p.yaml")) == PLAIN


def test_yaml_with_uneven_spaces_and_whole_numbers(tmp_path):
    (tmp_path / "p.yaml").write_text("A: [[0,1, 0], [0, 0,1], [-1, -2, -3]]\nB: [0,0, 1]")
    assert az.load_plant(tmp_path / "p.yaml").A.tolist() == [[0, 1, 0], [0, 0, 1], [-1, -2, -3]]


def test_a_workspace_that_octave_itself_saved():
    problem = az.load_plant(Path(__file__).parent / "data/octave_workspace.mat")
    assert matrices(problem) == [A, B, [[2, 0], [0, 2]], [[3]], [[0], [0]]]


def test_a_decimal_comma_in_a_matrix_market_file_is_refused(tmp_path):
    (tmp_path / "B.mtx").write_text("%%MatrixMarket matrix array real general\n2 1\n0,5\n1\n")
    with pytest.raises(az.InputError, match="has the line '0,5'"):
        az.load_plant(folder(tmp_path, A=layout(A, "", "{}")))


def test_save_ascii_is_named(tmp_path):
    (tmp_path / "p.mat").write_text("   0.0000000e+00   1.0000000e+00\n" * 9)
    with pytest.raises(az.InputError, match=r"save -ascii.*keeps no names"):
        az.load_plant(tmp_path / "p.mat")


def test_a_workbook_with_labels_margins_and_formulas(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "p.xlsx"
    sheets = {
        "A": [["State matrix, rig 3"], [], [None, None, "x", "v"], [None, "x", *A[0]]],
        "B": [[None, 0], [0, 0.5], [1, 1]],
    }
    sheets["A"].append([None, "v", *A[1]])
    for name, rows in sheets.items():
        list(map(book.create_sheet(name).append, rows))
    book.save(path)
    assert matrices(az.load_plant(path)) == PLAIN
    book["B"]["C2"] = book["B"]["C3"] = "=1/2"
    book.save(path)
    with pytest.raises(az.InputError, match="never calculated"):
        az.load_plant(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(az.InputError, match="`excel` extra"):
        az.load_plant(path)


@pytest.mark.parametrize("calculated", [False, True])
def test_a_formula_with_a_stored_zero_counts_only_if_it_was_calculated(calculated, tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "A"
    book["A"].append([0, 1])
    book["A"].append(["=9.81*0", -0.1])
    book.create_sheet("B").append([0, 1])
    book.save(tmp_path / "empty.xlsx")
    path = tmp_path / "p.xlsx"  # As XlsxWriter leaves it, or as Excel saves it.
    with zipfile.ZipFile(tmp_path / "empty.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            data = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", old.read(name))
            new.writestr(name, data.replace(b' fullCalcOnLoad="1"', b"") if calculated else data)
    if calculated:
        assert az.load_plant(path).A.tolist() == [[0, 1], [0, -0.1]]
    else:
        with pytest.raises(az.InputError, match="Sheet A, cell A2 has a formula that was never"):
            az.load_plant(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1,position of the cart\n-2,-3,speed\n", "line 1 ends in the text.*notes"),
        ("0;1;\n-2,5;-3;measured\n", "line 2 ends in the text 'measured'.*notes"),
        ("0,1\n-2,1+2i\n", "'1\\+2i' is complex"),
        ("(0+0j),(1+0j)\n(-2+0j),(1+2j)\n", "is complex"),
        ("0 1\n-2 1 + 2i\n", "'2i' is complex"),
    ],
)
def test_notes_and_complex_entries_in_a_table_are_named(text, cause, tmp_path):
    (tmp_path / "A.csv").write_text(text)
    (tmp_path / "B.csv").write_text("0.5\n1\n")
    with pytest.raises(az.InputError, match=cause):
        az.load_plant(tmp_path)


def test_a_shift_jis_letter_that_holds_a_backslash_is_named(tmp_path):
    (tmp_path / "p.json").write_bytes('{"name": "性能表", "A": -1, "B": 1}'.encode("shift_jis"))
    with pytest.raises(az.InputError, match=r"Shift-JIS.*Save it as UTF-8"):
        az.load_plant(tmp_path / "p.json")
