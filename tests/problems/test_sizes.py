"""A small file loads quickly, and one that is too large is refused before it takes the memory."""

import json
import sys
import time

import numpy as np
import openpyxl
import pytest

import azopg_jax as az
from tests.support import ROOT, run

PLANT = "A = [0 1; -2 -1]; B = [0; 1]; Q = 1; R = 1;\n"
SLOW = 10
"""Processor seconds. Each file takes under one, and would take a minute if the work grew faster."""


def load_quickly(path):
    start = time.process_time()
    plant = az.load_plant(path)
    assert time.process_time() - start < SLOW
    return plant


@pytest.mark.parametrize(
    "text",
    [
        "X = ones(2000);\n" + "Y = X;\n" * 10_000,
        "X = ones(2000);\n" + "Y = X(5); Z = X';\n" * 5000,
        "".join(f"v{i} = {i}; disp(v{i});\n" for i in range(9000)),
        "".join(f"p.v{i}.w = {i};\n" for i in range(9000)),
    ],
    ids=["copies", "entries", "variables", "fields"],
)
def test_a_script_takes_time_in_step_with_its_length(text, tmp_path):
    (tmp_path / "p.m").write_text(text + PLANT)
    assert load_quickly(tmp_path / "p.m").A.tolist() == [[0, 1], [-2, -1]]


def test_empty_cells_with_a_format_take_no_time(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "A"
    book["A"]["A1"], book.create_sheet("B")["A1"] = -1, 1
    for row in range(1, 6000):
        book["A"].cell(row, 16384).number_format = "0.00"
    book.save(tmp_path / "p.xlsx")
    assert load_quickly(tmp_path / "p.xlsx").A.tolist() == [[-1]]


def test_a_plant_of_many_plain_assignments_loads(tmp_path):
    A = -2 * np.eye(300) + 0.5 * (np.eye(300, k=1) + np.eye(300, k=-1))
    lines = [f"A({i + 1}, {j + 1}) = {A[i, j]};" for i, j in np.argwhere(A)]
    (tmp_path / "p.m").write_text("\n".join(["A = zeros(300);", *lines, "B = ones(300, 1);"]))
    assert np.array_equal(az.load_plant(tmp_path / "p.m").A, A)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_oversized_files_are_refused_under_a_cap_on_memory(tmp_path):
    done = run([sys.executable, "-m", "experiments.oversized", tmp_path, "2100"], ROOT)
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    assert len(outcomes) > 10
    assert [name for name, (_, said) in outcomes.items() if "past the limit" not in said] == []
    assert [name for name, (seconds, _) in outcomes.items() if seconds > SLOW] == []
