"""NumPy's, MATLAB's and Matrix Market files. A shape is checked before its data is read."""

import codecs
import functools
import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps `azopg --help` quick.

from azopg_jax.errors import InputError
from azopg_jax.problems.files.octave import is_octave_text, read_octave
from azopg_jax.problems.files.text import read_text, to_number
from azopg_jax.problems.files.variables import MAX_DEPTH, Variables, unreadable
from azopg_jax.problems.matrices import MAX_STATES, check_size

_MAX_STRUCT_BYTES = 10 * 8 * MAX_STATES**2
_OPAQUE_CLASS = 17
_SAVE_AGAIN = "Save it with: save('-v7', 'plant.mat', 'A', 'B')"
OPAQUE = (
    "It holds a MATLAB object, such as an `ss` model, which only MATLAB can read. There, run: "
    "[A, B] = ssdata(sys); save('plant.mat', 'A', 'B')"
)


def read_npy(name: str, file: IO[bytes]) -> np.ndarray:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(
            f"{name} is a pickled object, and files are never run as code. Save it as a dense "
            "array of floats."
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but its type is {dtype}. Save it as floats.")
    check_size(name, shape)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_npz(path: Path) -> Variables:
    def read(name: str, member: str) -> np.ndarray:
        with archive.open(member) as file:
            return read_npy(name, file)

    archive = zipfile.ZipFile(path)  # It closes itself, once no variable is left to read.
    members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    return {name: functools.partial(read, name, member) for name, member in members.items()}


def read_mat(path: Path) -> Variables:
    with path.open("rb") as file:
        header = file.read(520)
    if b"\x89HDF" in (header[:4], header[512:516]):
        return _read_hdf5(path)
    if header.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise InputError(f"It is in Octave's binary or zipped format. {_SAVE_AGAIN}")
    if b"\0" not in header or header.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = read_text(path)
        if is_octave_text(text):
            return read_octave(text)
        if text.split() and all(to_number(word) is not None for word in text[:999].split()[:9]):
            raise InputError(
                f"It holds bare numbers, as from `save -ascii`, which keeps no names. {_SAVE_AGAIN}"
            )
    if header[126:128] in (b"IM", b"MI"):
        return _read_version_5(path, header[:128])
    return {
        name: functools.partial(_read_variable, path, name, shape)
        for name, shape, _ in scipy.io.whosmat(path, appendmat=False)
    }


def _read_variable(source: Path | IO[bytes], name: str, shape: tuple[int, ...]) -> Any:
    check_size(name, shape)
    with warnings.catch_warnings(action="ignore"):
        loaded = scipy.io.loadmat(source, variable_names=[name], appendmat=False, spmatrix=False)
    return loaded[name]


def _read_version_5(path: Path, header: bytes) -> Variables:
    """Each variable is given to SciPy as a file of its own, so that none can block another."""
    order = "<" if header[126:] == b"IM" else ">"

    def alone(start: int, length: int) -> io.BytesIO:
        with path.open("rb") as file:
            file.seek(start)
            return io.BytesIO(header + file.read(length))

    def read(start: int, length: int, name: str, shape: tuple[int, ...]) -> Any:
        check_size(name, shape)
        return _read_variable(alone(start, length), name, shape)

    variables: Variables = {}
    start = 128
    end = path.stat().st_size
    while start < end:
        opening = alone(start, 4096).getvalue()[128:]
        kind, length = struct.unpack(f"{order}II", opening[:8])
        length += 8
        if start + length > end:
            raise ValueError("it is cut short")
        opening = zlib.decompressobj().decompress(opening[8:], 1024) if kind == 15 else opening
        _, size, _, _, flags = struct.unpack(f"{order}5I", opening[:20].ljust(20, b"\0"))
        if flags & 0xFF == _OPAQUE_CLASS:
            variables[f"an object at byte {start}"] = _refuse_object
        elif size:
            ((name, shape, sort),) = scipy.io.whosmat(io.BytesIO(header + opening[:1024]))[:1]
            if size > _MAX_STRUCT_BYTES and sort in ("struct", "object", "cell"):
                variables[name] = unreadable(
                    f"{name} unpacks to {size / 1e6:,.0f} MB, past the limit of {MAX_STATES:,} "
                    "states. Reduce the model, or save its matrices alone."
                )
            elif sort in ("struct", "object") and math.prod(shape) == 1:
                variables |= _walk({name: read(start, length, name, shape)}, "")
            elif not name.startswith("__"):
                variables[name] = functools.partial(read, start, length, name, shape)
        start += length
    return variables


def read_matrix_market(path: Path) -> Any:
    text = read_text(path).lstrip()
    if header := re.search(r"(?m)^[ \t]*([0-9]+)[ \t]+([0-9]+)", text):
        check_size(path.name, tuple(map(int, header.groups())))
    # SciPy's parser stops quietly at a stray character, and would read 1,5 as 1.
    if stray := re.search(r"(?m)^(?!%).*[^-+.0-9eE\s].*", text):
        raise InputError(f"{path.name} has the line {stray[0][:40]!r}. Write plain numbers there.")
    rows, columns, entries, *_ = scipy.io.mminfo(io.StringIO(text))
    check_size(path.name, (rows, columns))
    if entries > max(len(text), rows * columns):
        raise ValueError("it is cut short")
    return scipy.io.mmread(io.StringIO(text), spmatrix=False)


def _walk(values: dict[str, Any], prefix: str) -> Variables:
    variables: Variables = {}
    for key, value in values.items():
        name = prefix + key
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            variables[name] = _refuse_object
        elif (
            getattr(value.dtype, "names", None) and value.size == 1 and name.count(".") < MAX_DEPTH
        ):
            variables |= _walk(
                {field: value[field].item() for field in value.dtype.names}, f"{name}."
            )
        else:
            variables[name] = lambda value=value: value  # type: ignore[misc]
    return variables


def _refuse_object() -> None:
    raise InputError(OPAQUE)


def holds_object(variables: Variables) -> bool:
    return _refuse_object in variables.values()


def _read_hdf5(path: Path) -> Variables:
    """Version 7.3: HDF5, with the axes reversed, and sparse matrices in compressed columns."""
    import h5py

    def values(name: str, item: Any, most: int) -> np.ndarray:
        if item.size > most or item.external or item.is_virtual:
            raise InputError(f"{name} is too large, or stored in another file. Save it again.")
        data = item[()]
        return data["real"] + 1j * data["imag"] if data.dtype.names == ("real", "imag") else data

    def read(name: str, location: str) -> Any:
        with h5py.File(path, "r") as file:
            item = file[location]
            most = MAX_STATES**2
            if "MATLAB_sparse" in item.attrs:
                shape = int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
                check_size(name, shape)
                if "data" not in item:
                    return np.zeros(shape)
                data, rows, starts = (values(name, item[k], most) for k in ("data", "ir", "jc"))
                return scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
            if item.attrs.get("MATLAB_empty"):
                return np.zeros((0, 0))
            if item.attrs.get("MATLAB_class") in (b"char", b"cell"):
                raise InputError(f"{name} is text or a cell array. Save it as a numeric matrix.")
            # Only MATLAB reverses the axes. A plain HDF5 file, as from h5py, does not.
            from_matlab = file.userblock_size > 0 or "MATLAB_class" in item.attrs
            check_size(name, item.shape[::-1] if from_matlab else item.shape)
            return values(name, item, most).T if from_matlab else values(name, item, most)

    variables: Variables = {}

    def visit(group: Any, prefix: str) -> None:
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            item = group[key]
            name = prefix + key
            if "MATLAB_object_decode" in item.attrs:
                variables[name] = _refuse_object
            elif isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs:
                variables[name] = functools.partial(read, name, item.name)
            elif name.count(".") < MAX_DEPTH:
                visit(item, f"{name}.")

    with h5py.File(path, "r") as file:
        visit(file, "")
    return variables
