"""NumPy's and MATLAB's files. A shape is checked before its data is read."""

import functools
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy  # Its submodules load on first use, which keeps `azopg --help` quick.

from azopg_jax.errors import InputError
from azopg_jax.problems.files.variables import MAX_DEPTH, Variables
from azopg_jax.problems.matrices import MAX_STATES, check_size

_MAX_STRUCT_BYTES = 10 * 8 * MAX_STATES**2
_OPAQUE_CLASS = 17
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
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return read_npy(name, file)

    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    return {name: functools.partial(read, name, member) for name, member in members.items()}


def read_mat(path: Path) -> Variables:
    with path.open("rb") as file:
        header = file.read(520)
    if b"\x89HDF" in (header[:4], header[512:516]):
        return _read_hdf5(path)
    if header.startswith(b"# Created by Octave"):
        raise InputError("It is in Octave's text format. Save it with: save -v7 plant.mat A B")
    with path.open("rb") as file:
        sizes = _unpacked_sizes(file) if header[126:128] in (b"IM", b"MI") else []
        if _OPAQUE_CLASS in (kind for _, kind in sizes):
            # SciPy cannot list such a file, though it can load what else is in it.
            _check_bytes("It", sum(size for size, _ in sizes))
            loaded = _load(path, None)
            return _walk({k: v for k, v in loaded.items() if not k.startswith("__")}, "")
    variables: Variables = {}

    def read(name: str, shape: tuple[int, ...]) -> Any:
        check_size(name, shape)
        return _load(path, [name])[name]

    for index, (name, shape, kind) in enumerate(scipy.io.whosmat(path, appendmat=False)):
        if kind in ("struct", "object", "cell"):
            _check_bytes(name, sizes[index][0])
            variables |= _walk({name: _load(path, [name])[name]}, "")
        else:
            variables[name] = functools.partial(read, name, shape)
    return variables


def _unpacked_sizes(file: IO[bytes]) -> list[tuple[int, int]]:
    """The bytes and the class of each variable in a version 5 file, from its tag alone."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    found = []
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end, start = file.tell() + length, file.read(min(length, 1024))
        start = zlib.decompressobj().decompress(start, 20) if kind == 15 else tag + start
        _, size, _, _, flags = struct.unpack(f"{order}5I", start[:20].ljust(20, b"\0"))
        found.append((size, flags & 0xFF))
        file.seek(end)
    return found


def _check_bytes(name: str, size: int) -> None:
    if size > _MAX_STRUCT_BYTES:
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, past the limit of {MAX_STATES:,} states. "
            "Reduce the model, or save its matrices alone."
        )


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(path, variable_names=names, appendmat=False, spmatrix=False)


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
            item, most = file[location], MAX_STATES**2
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
            item, name = group[key], prefix + key
            if "MATLAB_object_decode" in item.attrs:
                variables[name] = _refuse_object
            elif isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs:
                variables[name] = functools.partial(read, name, item.name)
            elif name.count(".") < MAX_DEPTH:
                visit(item, f"{name}.")

    with h5py.File(path, "r") as file:
        visit(file, "")
    return variables
