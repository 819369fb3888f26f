import json
import pickle
import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
import yaml

import azopg_jax as az
from tests.support import published, random_problem

A, B = [[0.0, 1.5], [-2.25, -3.0]], [[0.5], [1.0]]


def write_v73(path, matrices):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrix in matrices.items():
            if scipy.sparse.issparse(matrix):
                group, matrix = file.create_group(name), scipy.sparse.csc_array(matrix)
                group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
                group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
            else:
                file[name] = np.transpose(matrix)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_big_endian(path, matrices):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    content = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    for name, matrix in matrices.items():
        parts = [(6, struct.pack(">II", 6, 0)), (5, struct.pack(">ii", *matrix.shape))]
        parts += [(1, name.encode()), (9, matrix.astype(">f8").tobytes("F"))]
        content += element(14, b"".join(element(*part) for part in parts))
    path.write_bytes(content)


def write_tables(path, matrices, delimiter=",", decimal=".", encoding="utf-8", newline="\n"):
    path.mkdir()
    for name, matrix in matrices.items():
        rows = (
            delimiter.join(repr(x).replace(".", decimal) for x in row) for row in matrix.tolist()
        )
        (path / f"{name}.csv").write_bytes((newline.join(rows) + newline).encode(encoding))


def lists(matrices):
    return {name: matrix.tolist() for name, matrix in matrices.items()}


def sparse(matrices):
    return {name: scipy.sparse.csc_array(matrix) for name, matrix in matrices.items()}


def matlab(matrices, form, comma=" "):
    def literal(matrix):
        return "[" + "; ".join(comma.join(map(repr, row)) for row in matrix.tolist()) + "]"

    return "\n".join(form.format(name, literal(matrix)) for name, matrix in matrices.items())


def write_workbook(path, matrices):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes on the rig"
    for name, matrix in matrices.items():
        sheet = book.create_sheet(name)
        for row in matrix.tolist():
            sheet.append([repr(entry) for entry in row])  # openpyxl rounds a float to 16 digits.
    book.save(path)


def write_matrix_market(path, matrices):
    path.mkdir()
    for name, matrix in matrices.items():
        scipy.io.mmwrite(path / name, scipy.sparse.coo_array(matrix) if name == "A" else matrix)


def write_octave(path, matrices):
    text = "# Created by Octave 7.3.0\n"
    for name, matrix in matrices.items():
        text += "# name: {}\n# type: matrix\n# rows: {}\n# columns: {}\n".format(
            name, *matrix.shape
        )
        text += "".join(f" {' '.join(map(repr, row))}\n" for row in matrix.tolist()) + "\n\n"
    path.write_text(text)


WRITERS = {
    "book.xlsx": write_workbook,
    "mtx": write_matrix_market,
    "octave.mat": write_octave,
    "plain.npz": lambda path, ms: np.savez(path, **ms),
    "lower.npz": lambda path, ms: np.savez_compressed(
        path, **{k.lower(): v for k, v in ms.items()}
    ),
    "v5.mat": scipy.io.savemat,
    "v4.mat": lambda path, ms: scipy.io.savemat(path, ms, format="4"),
    "v7_sparse.mat": lambda path, ms: scipy.io.savemat(path, sparse(ms), do_compression=True),
    "struct.mat": lambda path, ms: scipy.io.savemat(path, {"model": {"plant": ms}}),
    "big_endian.mat": write_big_endian,
    "v73.mat": write_v73,
    "v73_sparse.mat": lambda path, ms: write_v73(path, sparse(ms)),
    "v73_struct.mat": lambda path, ms: write_v73(path, {f"sys/{k}": v for k, v in ms.items()}),
    "plain.json": lambda path, ms: path.write_text(json.dumps(lists(ms))),
    "utf16.json": lambda path, ms: path.write_text(json.dumps({"sys": lists(ms)}), "utf-16"),
    "block.yaml": lambda path, ms: path.write_text(yaml.safe_dump(lists(ms))),
    "flow.yml": lambda path, ms: path.write_text(
        yaml.safe_dump(lists(ms), default_flow_style=True)
    ),
    "rows.yaml": lambda path, ms: path.write_text(
        yaml.safe_dump(lists(ms), default_flow_style=None)
    ),
    "matlab.yaml": lambda path, ms: path.write_text(matlab(ms, "{}: {}"), "utf-8-sig"),
    "commas.yaml": lambda path, ms: path.write_text(matlab(ms, "{}: {}", ", ")),
    "script.m": lambda path, ms: path.write_text(matlab(ms, "{} = {};  % a remark")),
    "csv": write_tables,
    "excel": lambda path, ms: write_tables(path, ms, ";", ",", "utf-8-sig", "\r\n"),
    "tabs": lambda path, ms: write_tables(path, ms, "\t", ",", "utf-16", "\r\n"),
    "spaces": lambda path, ms: write_tables(path, ms, "  ", ".", "utf-16-le", "\n\n"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_random_plants_come_back_exactly_from_every_format(name, tmp_path):
    for seed, (n, m) in enumerate([(2, 1), (2, 2), (3, 2), (7, 3), (30, 1)]):
        plant, random = random_problem(seed, n, m), np.random.default_rng(seed)
        matrices = {key: getattr(plant, key) for key in "ABQRN"}
        matrices["A"] = plant.A * 10.0 ** random.integers(-9, 9, (n, n))
        matrices["K0"] = random.standard_normal((m, n))
        WRITERS[name](tmp_path / f"{seed}{name}", matrices)
        loaded = az.load_plant(tmp_path / f"{seed}{name}")
        for key, matrix in matrices.items():
            assert getattr(loaded, key.replace("K0", "initial_gain")).tolist() == matrix.tolist()


def folder(path, **texts):
    for name, text in texts.items():
        (path / f"{name}.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "x1,x2\n0,1.5\n-2.25,-3",
        "State matrix of rig 3\n\n0,1.5\n\n-2.25,-3\n,\n",
        "Matrix A, 2 by 2\nx 1;x 2\n0;1,5\n-2,25;-3",
        "sep=;\n0;1,5;\n-2,25;-3;",
        '"0","1,5"\n"-2,25","-3"',
        ",0,1\n0,0,1.5\n1,-2.25,-3",
        ",x,v\nx,0,1.5\nv,-2.25,-3",
        "# by savetxt\n0.0e+00 1.5D+00\n−2.25 -3.",
        "0, 1.5,\n-2.25, -3,",
        "[0 1.5; -2.25 -3]",
        "A = [0, 1.5\n     -2.25, -3];",
        "0 1.5; -2.25 -3",
        "[[ 0.    1.5 ]\n [-2.25 -3.  ]]",
    ],
)
def test_a_table_as_people_write_it(text, tmp_path):
    assert az.load_plant(folder(tmp_path, a=text, b="0.5\n1")).A.tolist() == A


@pytest.mark.parametrize(
    ("a", "expected"),
    [
        ("0;1\n-2;-3", [[0.5], [1.5]]),
        ("0,1.5\n-2,-3", [[0, 5], [1, 5]]),
        ("0,1\n-2,-3", [[0, 5], [1, 5]]),
    ],
)
def test_the_neighbours_settle_what_a_comma_means(a, expected, tmp_path):
    assert az.load_plant(folder(tmp_path, A=a, B="0,5\n1,5")).B.tolist() == expected


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ("0 1\n-2 -3", "0,5\n1,5", r"B.csv, line 1: '0,5' could be"),
        ("0\t1,234\n-2\t-3", "0\n1", r"A.csv, line 1, column 2: the comma in '1,234'"),
        ("0;1,5\n-2.25;-3", "0\n1", r"A.csv, line 1, column 2: the comma"),
        ("0,1.5\n-2.25,", "0\n1", r"A.csv, line 2, column 2: empty"),
        ("O,1.5\n-2.25,-3", "0\n1", r"A.csv, line 1, column 1: 'O'"),
        ("0,1.5\n-2.25", "0\n1", r"A.csv, line 2 has 1 entries"),
        ("#REF!,1.5\n-2.25,-3", "0\n1", r"line 1, column 1: '#REF!'"),
        ("0,1.5\n-2.25,-3", "nan\n1", r"B.csv, line 1, column 1: 'nan'"),
        ("0,1.5\n-2.25,-3", "5%\n1", r"B.csv, line 1, column 1: '5%'"),
        ("[0 1 - 2; 3 4]", "0\n1", r"row 1, column 3: '-'"),
        ("[0 1; 3 4]'", "0\n1", r"A.csv, row"),
        ("[0 1,5; 3 4,5]", "0\n1", r"A.csv, row 1 .* decimal mark"),
        ("", "0\n1", r"A.csv holds no numbers"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(a, b, message, tmp_path):
    with pytest.raises(az.InputError, match=message) as refusal:
        az.load_plant(folder(tmp_path, A=a, B=b))
    assert str(tmp_path) in str(refusal.value)


def test_whatever_is_left_out_of_a_table_is_announced(tmp_path, caplog):
    problem = az.load_plant(folder(tmp_path, A="0,1.5\n-2.25,-3", B="0\n1", Q="O\n2", K0=",1\n,2"))
    assert (problem.Q.trace(), problem.initial_gain.tolist()) == (4, [[1, 2]])
    assert "Q.csv: line 1 is read as a heading" in caplog.text
    assert "K0.csv: empty columns" in caplog.text


def test_yaml_numbers_are_read_as_typed(tmp_path):
    path = tmp_path / "plant.yaml"
    path.write_text("n: 2\nA:\n  - [-.5, 010]\n  - 1e-5 -1\nB: [1, 2]  # a column\nR: 1e-5\n")
    problem = az.load_plant(path)
    assert problem.A.tolist() == [[-0.5, 10], [1e-5, -1]]
    assert (problem.R.item(), problem.N.any()) == (1e-5, False)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.yaml", "A: 1\nB: 1\nA: 2", "A is given twice"),
        ("p.yaml", "A: 1\nB: 1\nR: 0,5", "R is '0,5'"),
        ("p.yaml", "A: 1\nB: 1\ndt: 0.1", "discrete-time"),
        ("p.yaml", "A: !!python/object/apply:os.getcwd []\nB: 1", "never run as code"),
        ("p.yaml", "A: [1, 2\nB: 1", "not valid YAML"),
        ("p.json", '{"A": [[1, NaN], [0, 1]], "B": [1, 1]}', "A, row 1, column 2"),
        ("p.json", '{"A": [[1, null], [0, 1]], "B": [1, 1]}', "A, row 1, column 2"),
        ("p.json", '{"A": true, "B": 1}', "A must be a number"),
        ("p.json", '{"A": 1, "C": 1}', "no B. It holds: A, C"),
        ("p.json", '{"x": {"A": 1, "B": 1}, "y": {"A": 2, "B": 1}}', "several plants"),
        ("p.m", "A = 1;\nB = 1;\nA(1) = rand;", "Line 3 is not a plain assignment"),
        ("p.mat", "not MATLAB", "damaged"),
        ("p.npz", "", "damaged"),
        ("p.xlsx", "", "damaged"),
        ("p.ods", "", "format is unknown"),
        ("A.csv", "1", "Give the folder"),
    ],
)
def test_a_bad_file_is_refused_by_name(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(az.InputError, match=f"{name}.*{message}"):
        az.load_plant(tmp_path / name)


def test_a_misspelt_path_gets_a_suggestion(tmp_path):
    (tmp_path / "heli.mat").touch()
    with pytest.raises(az.InputError, match=r"Did you mean heli\.mat"):
        az.load_plant(tmp_path / "hlei.mat")


def saved(tmp_path, **matrices):
    scipy.io.savemat(tmp_path / "p.mat", {"A": A, "B": B} | matrices)
    return tmp_path / "p.mat"


def test_whole_numbers_become_floats_and_complex_ones_are_refused(tmp_path):
    assert (-az.load_plant(saved(tmp_path, Q=np.eye(2, dtype=np.uint8))).Q)[0, 0] == -1
    assert az.load_plant(saved(tmp_path, A=np.array(A, complex))).A.tolist() == A
    with pytest.raises(az.InputError, match="A is complex"):
        az.load_plant(saved(tmp_path, A=np.array(A) + 1j))


def test_a_descriptor_matrix_is_converted_or_refused(tmp_path):
    problem = az.load_plant(saved(tmp_path, E=np.diag([2, 4])))
    assert problem.A.tolist() == [[0, 0.75], [-0.5625, -0.75]]
    assert problem.B.tolist() == [[0.25], [0.25]]
    with pytest.raises(az.InputError, match="E is singular"):
        az.load_plant(saved(tmp_path, E=np.ones((2, 2))))


def test_judgements_are_announced(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "p.mat", {"A": A, "B1": np.eye(2), "B2": B, "R": 7 * np.eye(2)})
    problem = az.load_plant(tmp_path / "p.mat")
    assert (problem.B.tolist(), problem.R.tolist()) == (B, [[1]])
    for note in ("B2 is used", "not an input weight", "not used: B1"):
        assert note in caplog.text


def test_a_matlab_object_gets_the_line_that_saves_its_matrices(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    header = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\0\1IM"
    (tmp_path / "v5.mat").write_bytes(header + element(14, flags(17) + names + element(14, handle)))
    write_v73(tmp_path / "v73.mat", {"sys": np.ones((1, 6))})
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        file["sys"].attrs["MATLAB_object_decode"] = 3
    for name in ("v5.mat", "v73.mat"):
        with pytest.raises(az.InputError, match="ssdata"):
            az.load_plant(tmp_path / name)


def test_a_pickle_is_never_loaded(tmp_path, monkeypatch):
    np.savez(tmp_path / "p.npz", A=np.array([{"a": 1}]), B=B)
    monkeypatch.setattr(pickle, "load", pytest.fail)
    with pytest.raises(az.InputError, match="A is a pickled object"):
        az.load_plant(tmp_path / "p.npz")


def test_a_huge_plant_is_refused_by_its_header(tmp_path):
    # Each of these would need terabytes, so allocating first would be a MemoryError.
    with zipfile.ZipFile(tmp_path / "p.npz", "w") as archive:
        for name in "AB":
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(file, header)
    saved(tmp_path, A=scipy.sparse.csc_array((10**6, 10**6)))
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=True)
        file["B"] = B
    wide = ", ".join(["*row"] * 10**4)
    (tmp_path / "p.yaml").write_text(f"x: &row [{'0, ' * 10**4}]\nA: [{wide}]\nB: 1")
    for name in ("p.npz", "p.mat", "v73.mat", "p.yaml"):
        with pytest.raises(az.InputError, match="past the limit of 2,000 states"):
            az.load_plant(tmp_path / name)


def test_a_thousand_states_load(tmp_path):
    np.savez(tmp_path / "p.npz", A=-np.eye(1000), B=np.ones(1000))
    assert az.load_plant(tmp_path / "p.npz").n == 1000


def test_overrides(tmp_path):
    path = saved(tmp_path, Q=9 * np.eye(2), R=9)
    (tmp_path / "q.txt").write_text("2,0\n0,3\n")
    np.save(tmp_path / "q.npy", [2, 3])
    for Q in ([2, 3], "[2 0; 0 3]", ["2 0; 0 3"], tmp_path / "q.txt", str(tmp_path / "q.npy")):
        problem = az.load_plant(path, Q=Q, R=".5", initial_gain=["-.5", 1])
        assert (problem.Q.tolist(), problem.R.item()) == ([[2, 0], [0, 3]], 0.5)
        assert problem.initial_gain.tolist() == [[-0.5, 1]]


@pytest.mark.parametrize(
    ("name", "shape"),
    [("building.mat", (48, 1)), ("pde.mat", (84, 1)), ("controlgym_he1.mat", (4, 2))],
)
def test_published_files(name, shape):
    path = published(f"files/{name}")
    problem, raw = az.load_plant(path), scipy.io.loadmat(path, spmatrix=False)
    assert problem.B.shape == shape
    assert problem.R.tolist() == np.eye(shape[1]).tolist()
    assert problem.A.tolist() == scipy.sparse.coo_array(raw["A"]).toarray().tolist()


def test_a_published_file_with_no_plant():
    with pytest.raises(az.InputError, match=r"no A\. It holds: testdouble"):
        az.load_plant(published("files/testhdf5_7.4_GLNX86.mat"))


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_large_plain_table_is_read_exactly_and_its_faults_are_still_named(delimiter, tmp_path):
    A = np.random.default_rng(0).standard_normal((30, 30)) - 9 * np.eye(30)
    np.savetxt(tmp_path / "B.csv", np.full(30, 0.5))
    for table in (A, np.column_stack([np.arange(30), A]), np.vstack([np.arange(30), A])):
        np.savetxt(tmp_path / "A.csv", table, "%.17g", delimiter)
        np.testing.assert_array_equal(az.load_plant(tmp_path).A, A)
    (tmp_path / "A.csv").write_text(
        (tmp_path / "A.csv").read_text().replace(f"{A[4, 2]:.17g}", "1-2")
    )
    with pytest.raises(az.InputError, match="line 6, column 3"):
        az.load_plant(tmp_path)
