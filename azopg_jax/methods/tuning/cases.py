"""Every case that a tuning has had. The user's list may change between two of its runs."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import jax

from azopg_jax.methods.shared.objective import CaseName
from azopg_jax.rollouts.calls.forms import Form

FORMER = -1


class Case(NamedTuple):
    digest: str
    """Empty in a checkpoint of a release that kept none."""
    label: str | float
    position: int
    """In the user's list, or `FORMER`."""
    form_text: str = ""
    """Empty until some signals have come."""

    @property
    def form(self) -> Form | None:
        return Form.read(self.form_text) if self.form_text else None


@jax.tree_util.register_pytree_with_keys_class
class Cases(tuple[Case, ...]):
    """A call names its case by the index here. However many, they are stored as one text."""

    __slots__ = ()

    @property
    def current(self) -> list[int]:
        """In the user's order."""
        indices = [index for index, case in enumerate(self) if case.position != FORMER]
        return sorted(indices, key=lambda index: self[index].position)

    def with_form(self, index: int, form: Form | None) -> "Cases":
        changed = self[index]._replace(form_text=form.text() if form else "")
        return Cases((*self[:index], changed, *self[index + 1 :]))

    def matched_to(self, names: Sequence[CaseName]) -> "Cases":
        cases = [case._replace(position=FORMER) for case in self]
        for position, name in enumerate(names):
            known = (
                index
                for index, case in enumerate(cases)
                if case.position == FORMER
                and (case.digest == name.digest if case.digest else index == position)
            )
            if (index := next(known, None)) is None:
                cases.append(Case(*name, position))
            else:
                cases[index] = Case(*name, position, cases[index].form_text)
        return Cases(cases)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, str]], None]:
        return [(jax.tree_util.GetAttrKey("text"), json.dumps(self))], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[str]) -> "Cases":
        return cls(Case(*fields) for fields in json.loads(leaves[0]))
