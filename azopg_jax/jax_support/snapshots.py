"""All that a Python function can read, as a digest. Taking one is far quicker than tracing it.

Equal snapshots mean that the function would compute the same. Whatever cannot be seen through,
such as a file, a clock or another library, gives no snapshot, and the function is traced again.
"""

import dis
import functools
import hashlib
import io
import pickle
import sys
import sysconfig
import types
from typing import Any, NamedTuple

import jax
import numpy as np

from azopg_jax.errors import words

_PURE = words(
    "_collections _functools _operator abc azopg_jax builtins cmath collections copyreg diffrax "
    "equinox functools itertools jax jaxlib jaxtyping math numpy operator scipy types typing"
)
"""Packages whose functions depend on their arguments alone, but for the names below."""
_IMPURE = words(
    "random io datasets load loadtxt genfromtxt fromfile fromregex memmap open_memmap datetime64 "
    "attrgetter methodcaller"
)
_REFLECTIVE = words(
    "open input eval exec getattr hasattr globals locals vars dir __import__ __dict__ __globals__ "
    "__getattribute__"
)
"""With these, code can read what it does not name."""
_CLASS_CLUTTER = words(
    "__annotations__ __dataclass_fields__ __dataclass_params__ __dict__ __doc__ __getstate__ "
    "__orig_bases__ __replace__ __repr__ __setstate__ __slotnames__ __weakref__ _abc_impl"
)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_JITTED = type(jax.jit(abs))
_IMMUTABLE = (types.CodeType, types.MemberDescriptorType, np.ufunc, type(np.sum), jax.Array)
_CONTAINERS = (dict, list, tuple)


class Snapshot(NamedTuple):
    digest: bytes
    held: list[object]
    """What went into it by identity, which no other object can take while it is held."""


def take(thing: object) -> Snapshot | None:
    walker = _Walker(stream := io.BytesIO())
    try:
        walker.dump(thing)
        walker.dump_module_attributes()
    except Exception:
        return None
    return Snapshot(hashlib.sha256(stream.getbuffer()).digest(), walker.held)


class _Opaque(Exception):
    pass


class _Walker(pickle.Pickler):
    """Pickle sees to containers and cycles. What it writes here is never loaded."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=4)
        self.held: list[object] = []
        self._modules: list[types.ModuleType] = []
        self._names: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        contents = NotImplemented if thing is object else self._contents(thing)
        return contents if contents is NotImplemented else (object, (), (contents,))

    def dump_module_attributes(self) -> None:
        """A module may be passed on, so each attribute that any of the code names is taken."""
        done: set[tuple[int, str]] = set()
        while todo := [
            (index, name)
            for index, module in enumerate(self._modules)
            for name in sorted(self._names.intersection(vars(module)))
            if (index, name) not in done
        ]:
            done.update(todo)
            self.dump([(index, name, vars(self._modules[index])[name]) for index, name in todo])

    def _contents(self, thing: Any) -> Any:
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            return str(thing.dtype), thing.shape, thing.tobytes(), getattr(thing, "__dict__", None)
        if isinstance(thing, _IMMUTABLE):
            return self._identity(thing)
        if isinstance(thing, types.ModuleType):
            if not _is_pure(thing.__name__) and "__getattr__" in vars(thing):
                raise _Opaque
            self._modules.append(thing)
            return self._identity(thing)
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.BuiltinFunctionType):
            if not isinstance(thing.__self__, types.ModuleType | None):
                return thing.__name__, thing.__self__
            if not _is_pure(f"{thing.__module__}.{thing.__name__}"):
                raise _Opaque
            return self._identity(thing)
        if isinstance(thing, types.MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, _JITTED | staticmethod | classmethod):
            return self._identity(thing), thing.__wrapped__  # type: ignore[union-attr]
        if isinstance(thing, property):
            return thing.fget
        if isinstance(thing, type):
            if _is_pure(f"{thing.__module__}.{thing.__name__}"):
                return self._identity(thing)
            own = {name: v for name, v in vars(thing).items() if name not in _CLASS_CLUTTER}
            return own, thing.__bases__, type(thing)
        return self._instance(thing)

    def _function(self, function: types.FunctionType) -> Any:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        if _is_pure(f"{function.__globals__.get('__name__')}.{function.__name__}"):
            return self._identity(function.__code__), cells
        names = _names_in(function.__code__)
        known = function.__globals__
        self._names |= names
        read = {name: known[name] for name in sorted(names) if name in known}
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, cells, defaults, read, vars(function)

    def _instance(self, thing: Any) -> Any:
        kinds = type(thing).__mro__
        if _is_pure(kinds[0].__module__):
            # What pickles as its name, as a cached function does, keeps its state to itself.
            if thing is not Ellipsis and isinstance(thing.__reduce_ex__(4), str):
                raise _Opaque
            return NotImplemented
        # A user's class may pickle itself in a way that leaves things out.
        items = [base(thing) for base in _CONTAINERS if base in kinds]
        built_in = [
            k for k in kinds if k.__module__ == "builtins" and k not in (object, *_CONTAINERS)
        ]
        if built_in or any(kind.__module__ in ("collections", "numpy") for kind in kinds):
            raise _Opaque
        return kinds[0], object.__getstate__(thing), items

    def _identity(self, thing: object) -> int:
        self.held.append(thing)
        return id(thing)


def _is_pure(name: str) -> bool:
    """False for the user's own code, which is looked into. Any other library's is opaque."""
    package, *parts = name.split(".")
    if package in _PURE:
        if _IMPURE.intersection(parts) or (
            package == "builtins" and _REFLECTIVE.intersection(parts)
        ):
            raise _Opaque
        return True
    if module := sys.modules.get(package) if package != "__main__" else None:
        file = getattr(module, "__file__", None) or ""
        compiled = bool(file) and not file.endswith(".py")
        if compiled or package in sys.stdlib_module_names or file.startswith(_INSTALLED):
            raise _Opaque
    return False


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that it names, and those of the functions within it."""
    imports = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    # A module that is imported here is not seen, so only its name can vouch for it.
    if imports and (_IMPURE.intersection(code.co_names) or not all(map(_is_pure, imports))):
        raise _Opaque
    if _REFLECTIVE.intersection(code.co_names):
        raise _Opaque
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return frozenset(code.co_names).union(*inner)
