"""A user's function, by name."""

import functools
import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, describe


class Reference:
    """`file.py:name`, `module:name` or `module.name`.

    It is pickled as its name, so each worker process imports a simulator of its own.
    """

    def __init__(self, option: str, reference: str, start: Path | None = None) -> None:
        self._arguments = option, reference, start or Path.cwd()
        source, _, name = reference.rpartition(":" if ":" in reference else ".")
        path, is_file = (self._arguments[2] / source).resolve(), source.endswith(".py")
        folder = str(path.parent if is_file else self._arguments[2])
        if folder not in sys.path:
            sys.path.append(folder)
        try:
            if is_file:
                self.function = runpy.run_path(str(path), run_name=path.stem)[name]
            else:
                self.function = getattr(importlib.import_module(source), name)
            if not callable(self.function):
                raise TypeError("it is not a function")
        except Exception as error:
            raise InputError(
                f"Cannot load {option}={reference} ({describe(error)}). Write it as "
                "file.py:name or module:name."
            ) from None
        functools.update_wrapper(self, self.function, updated=())

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __reduce__(self) -> tuple[type, tuple[str, str, Path]]:
        return Reference, self._arguments
