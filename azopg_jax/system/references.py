"""A user's function, by name."""

import functools
import importlib
import inspect
import runpy
import sys
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, describe, suggest


class Reference:
    """`file.py:name`, `module:name` or `module.name`.

    It is pickled as its name, so each worker process imports a simulator of its own.
    """

    def __init__(
        self,
        option: str,
        reference: str,
        start: Path | None = None,
        keywords: dict[str, Any] | None = None,
    ) -> None:
        """The function is given `keywords` in every call. They are keys under `plant`."""
        self._arguments = option, reference, start or Path.cwd(), keywords
        found = load(*self._arguments[:3])
        if keywords:
            _check_keywords(reference, found, keywords)
            found = functools.partial(found, **keywords)
        self.function = self._function_of(found)
        functools.update_wrapper(self, self.function, updated=())

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._arguments

    def _function_of(self, found: Any) -> Any:
        if not callable(found):
            raise _not_loaded(*self._arguments[:2], TypeError("it is not a function"))
        return found


class ProblemReference(Reference):
    """The function of a problem, by the name of that problem or of a function that makes it."""

    def _function_of(self, found: Any) -> Any:
        try:  # A python-control system can be called too.
            self.problem = found() if callable(found) and not hasattr(found, "dt") else found
        except InputError:
            raise
        except Exception as error:
            option, reference, *_ = self._arguments
            raise InputError(
                f"{option}={reference} raised {describe(error)}. Name a problem, or a function "
                "that makes one. Give its arguments as keys, as in +plant.mass=2."
            ) from None
        return getattr(self.problem, "function", None)


def load(option: str, reference: str, start: Path) -> Any:
    source, _, name = reference.rpartition(":" if ":" in reference else ".")
    path = (start / source).resolve()
    is_file = source.endswith(".py")
    if (folder := str(path.parent if is_file else start)) not in sys.path:
        sys.path.append(folder)
    try:
        if is_file:
            return runpy.run_path(str(path), run_name=path.stem)[name]
        return getattr(importlib.import_module(source), name)
    except InputError:
        raise
    except Exception as error:
        raise _not_loaded(option, reference, error) from None


def _check_keywords(reference: str, found: Any, keywords: dict[str, Any]) -> None:
    is_function = callable(found) and not hasattr(found, "dt")
    takes = inspect.signature(found).parameters if is_function else {}
    if any(each.kind is each.VAR_KEYWORD for each in takes.values()):
        return
    for key in keywords.keys() - takes:
        raise InputError(
            f"There is no setting plant.{key}, and {reference} takes no such argument."
            f"{suggest(key, takes)}"
        )


def _not_loaded(option: str, reference: str, error: Exception) -> InputError:
    return InputError(
        f"Cannot load {option}={reference} ({describe(error)}). Write it as file.py:name or "
        "module:name."
    )
