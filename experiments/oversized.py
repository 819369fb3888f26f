"""Plants with too many states, in every format, each loaded under a cap on memory.

`python -m experiments.oversized FOLDER STATES` prints the seconds and the message for each.
"""

import contextlib
import json
import resource
import sys
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openpyxl
import psutil
import scipy.io

import azopg_jax as az

CAP = 600 * 2**20
"""The bytes that loading may add to the process."""


def write(folder: Path, n: int) -> Iterator[Path]:
    def table(gap: str, opening: str, closing: str, between: str, entry: str = "0.25") -> str:
        return between.join([opening + gap.join([entry] * n) + closing] * n)

    texts = {
        "plain.json": lambda: f'{{"A": [{table(", ", "[", "]", ", ")}], "B": 1}}',
        "indented.json": lambda: '{"A": [\n' + table(",\n  ", " [\n  ", "\n ]", ",\n") + "]}",
        "flow.yaml": lambda: "A:\n" + table(", ", "- [", "]", "\n") + "\nB: 1",
        "block.yaml": lambda: "A:\n" + table("\n  - ", "- - ", "", "\n") + "\nB: 1",
        "script.m": lambda: "A = [\n" + table(" ", "", "", "\n") + "];\nB = 1;",
        "octave.mat": lambda: (
            f"# name: A\n# type: matrix\n# rows: {n}\n# columns: {n}\n"
            + table(" ", " ", "", "\n")
            + "\n# name: B\n# type: scalar\n1\n"
        ),
        "commas/A.csv": lambda: table(",", "", "", "\n"),
        "semicolons/A.csv": lambda: table(";", "", "", "\n", "0,25"),
        "column/A.csv": lambda: table("\n", "", "", "\n"),
        "market/A.mtx": lambda: (
            f"%%MatrixMarket matrix array real general\n{n} {n}\n" + table("\n", "", "", "\n")
        ),
    }
    for name, text in texts.items():
        (path := folder / name).parent.mkdir(exist_ok=True, parents=True)
        path.write_text(text())
        if path.parent != folder:
            (path.parent / "B.csv").write_text("1")
        yield folder / Path(name).parts[0]
        path.unlink()
    np.savez_compressed(folder / "arrays.npz", A=np.zeros((n, n)), B=1)
    scipy.io.savemat(folder / "matlab.mat", {"A": np.zeros((n, n)), "B": 1}, do_compression=True)
    _write_workbook(folder / "book.xlsx", n)
    yield from (folder / name for name in ("arrays.npz", "matlab.mat", "book.xlsx"))


def _write_workbook(path: Path, n: int) -> None:
    """By repeating a row's XML, since openpyxl would take minutes."""
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "A", 1
    book.create_sheet("B")["A1"] = 1
    book.save(small := path.with_name("small.xlsx"))
    rows = (b"<row>" + b"<c><v>0.25</v></c>" * n + b"</row>") * n
    with zipfile.ZipFile(small) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            data = old.read(name)
            grown = data.replace(b"</sheetData>", rows + b"</sheetData>")
            new.writestr(name, grown if name.endswith("sheet1.xml") else data, compresslevel=1)


@contextlib.contextmanager
def capped() -> Iterator[None]:
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + CAP, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def main(folder: Path, states: int) -> None:
    outcomes, load = {}, az.load_plant
    for path in write(folder, states):
        start, said = time.process_time(), "It loaded."
        try:
            with capped():
                load(path)
        except az.InputError as error:
            said = str(error).removeprefix(str(path))
        outcomes[path.name] = round(time.process_time() - start, 2), said
    print(json.dumps(outcomes, indent=1, ensure_ascii=False))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
