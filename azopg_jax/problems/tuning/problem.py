"""Named parameters of any simulator, with what the user knows of them and wants from them."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.errors import InputError, check_choice, suggest
from azopg_jax.methods.shared.objective import Evaluator, Objective
from azopg_jax.problems.base import Problem, as_function
from azopg_jax.problems.bounds import BoundsLike
from azopg_jax.problems.reports import Reports
from azopg_jax.problems.tuning.parameters import ParameterSpace
from azopg_jax.rollouts.calls.tuning import TuningCaller
from azopg_jax.system.references import Reference
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:  # Importing these would import JAX.
    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.rollouts.calls.compiled import TuningKernel

MOST_PARAMETERS = 200


class Tuning(Problem):
    """Tune the parameters of a slow simulator in few calls.

    >>> import azopg_jax as az
    >>> def simulate(kp, ki):
    ...     return 1 + (kp - 2) ** 2 + (ki + 1) ** 2
    >>> result = az.learn(az.Tuning(simulate, {"kp": 1.0, "ki": az.Parameter(0.5, low=0)}))
    >>> result.status, round(result.parameters["kp"], 1), result.parameters["ki"]
    ('converged', 2.0, 0.0)

    Args:
        function: The simulator. It returns a cost, or with `cost` its signals, and returns
            infinity if the plant fell over. If it takes `seed`, the mean over all seeds is
            minimised. Its calls overlap only if `learn` is given workers.
        parameters: A dict of names, which `function` takes as keywords, or else one value, which
            it takes whole. Each value is a `Parameter`, or a number or an array to start from.
            If it is `compiled`, any pytree will do, such as a network's weights.
        bounds: `(low, high)` for the parameters that have none of their own. Each is None, a
            number or an array.
        cases: Any objects, such as set points or plants. `function` is called with each as `case`.
        worst: Whether the cost is the largest over the cases, and not their mean.
        cost: `"squares"` for the sum of the squares of all the signals, or a quick function from
            the signals to the cost. Signals are an array, a dict of arrays and numbers, a
            DataFrame, a structured array or python-control's response, of one shape in all calls.
        constraints: By name, quick functions of the signals, which must be at most zero in every
            case. Each returns a number, or an array of them.
        compiled: Whether `function`, `cost` and `constraints` are JAX. They are then jitted and
            vmapped, and tried by the hundred. For randomness the function takes `key`.
    """

    traits = frozenset({PlantTrait.TUNED})
    stored = (
        "initial_gain",
        "bounds",
        "logarithmic",
        "names",
        "n_cases",
        "worst",
        "signals",
        "compiled",
    )

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Any,
        *,
        bounds: BoundsLike | None = None,
        cases: Iterable[Any] | None = None,
        worst: bool = False,
        cost: str | Evaluator | None = None,
        constraints: Mapping[str, Evaluator] | None = None,
        compiled: bool = False,
    ) -> None:
        check_choice("compiled", compiled, (False, True))
        self.compiled = compiled
        if compiled:
            self.traits |= {PlantTrait.COMPILED}
        self.function = as_function(function, "that takes the parameters")  # type: ignore[arg-type]
        self.cases = _as_cases(cases)
        given = self._space(parameters, bounds)
        self.form = given.form
        self.worst = worst
        if given.form.size > MOST_PARAMETERS and not compiled:
            raise InputError(
                f"There are {given.form.size:,} parameters, and a Tuning takes up to "
                f"{MOST_PARAMETERS}. For more, write it in JAX and give compiled=True, or use a "
                "Simulator with method=auto."
            )
        check_choice("worst", worst, (False, True))
        if worst and self.cases is None:
            raise InputError("worst=True is the worst over the cases. Give cases, or leave it out.")
        self.cost = cost
        self.constraints = _as_constraints(cost, constraints)
        self.seeded = self._check_signature()

        # A result's `gain` is the parameters in one row. No initial state is given to a call.
        self.initial_gain = given.initial_guess[None]
        self.m = 1
        self.n = 0
        self.initial_states = np.zeros((1, 0))
        limits = np.stack([given.low, given.high])[:, None]
        self.bounds = limits if np.isfinite(limits).any() else None
        self.logarithmic = given.log
        self.names = self.form.text()
        self.signals = cost is not None
        self.n_cases = len(self.cases or [None])

    @property
    def terms(self) -> Objective:
        return Objective(
            self.form, self.logarithmic, self.n_cases, self.worst, self.cost, self.constraints
        )

    @property
    def reports(self) -> Reports:
        from azopg_jax.problems.tuning.reports import CompiledTuningReports, TuningReports

        return CompiledTuningReports(self) if self.compiled else TuningReports(self)

    def entry_name(self, row: int, column: int) -> str:
        return self.form.labels()[column]

    def as_given(self, gain: np.ndarray) -> Any:
        return self.form.build(gain[0])

    def rollouts(self, choice: object, runtime: "Runtime") -> "TuningCaller | TuningKernel":
        if self.compiled:
            return self._kernel(runtime)
        return TuningCaller(self.function, self.form, self.cases, self.seeded, self.signals)

    def __repr__(self) -> str:
        return f"Tuning({', '.join(self.form.names)})"

    def simulate(self, given: Any, case: object, key: object) -> Any:
        """One call of a compiled simulator."""
        others = {"case": case} if self.cases is not None else {}
        others |= {"key": key} if self.seeded else {}
        return self.form.call(self.function, given, **others)

    def _space(self, parameters: Any, bounds: BoundsLike | None) -> ParameterSpace:
        if not self.compiled:
            return ParameterSpace.of(parameters, bounds)
        from azopg_jax.problems.tuning import pytrees

        others = {"case": self.cases[0]} if self.cases else {}
        return pytrees.space(self.function, parameters, bounds, others)

    def _kernel(self, runtime: "Runtime") -> "TuningKernel":
        from azopg_jax.rollouts.calls.compiled import TuningKernel, itself, squares

        cost = self.cost if callable(self.cost) else squares if self.cost else itself
        evaluators = {"the cost": cost}
        evaluators |= {
            f"the constraint {name!r}": limit for name, limit in self.constraints.items()
        }
        cases = self.cases or (None,)
        return TuningKernel.of(self.simulate, self.form, cases, evaluators, self.worst, runtime)

    def _check_signature(self) -> bool:
        """Returns whether the function is to be given a seed, or if it is compiled a key."""
        function = self.function.function if isinstance(self.function, Reference) else self.function
        try:
            signature = inspect.signature(function, follow_wrapped=False)
            takes = inspect.signature(function).parameters
        except (TypeError, ValueError):
            return False
        names = self.form.keywords
        fixed = function.keywords if isinstance(function, functools.partial) else {}
        chance = "key" if self.compiled else "seed"
        seeded = chance in takes and chance not in (*names, *fixed)
        if "case" in names and self.cases is not None:
            raise InputError("A parameter is named case, as each of the cases is. Rename it.")
        keywords = list(names)
        if self.cases is not None:
            keywords.append("case")
        if seeded:
            keywords.append(chance)
        positional = [] if names else ["x"]
        try:
            signature.bind(*positional, **dict.fromkeys(keywords))
        except TypeError as error:
            call = ", ".join(positional + [f"{name}=…" for name in keywords])
            unused = [name for name in takes if name not in keywords]
            hint = "".join(suggest(name, unused) for name in keywords if name not in takes)
            raise InputError(
                f"The simulator takes {signature}, but would be called with ({call}): {error}."
                f"{hint} Name the parameters in a dict, as its arguments are named. It takes "
                f"`case` if there are cases, and may take `{chance}`."
            ) from None
        return seeded


def _as_cases(cases: Any) -> tuple[Any, ...] | None:
    if cases is None:
        return None
    listed = isinstance(cases, Iterable) and not isinstance(cases, str | Mapping | set)
    if not (listed and (found := tuple(cases))):
        raise InputError(f"cases is {cases!r:.60}. Give a list of one or more, in a fixed order.")
    return found


def _as_constraints(cost: object, constraints: Any) -> dict[str, Evaluator]:
    if not (cost is None or callable(cost) or (isinstance(cost, str) and cost == "squares")):
        raise InputError(f"cost is {cost!r:.60}. Give 'squares', or a function of the signals.")
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping) or not all(
        isinstance(name, str) and callable(limit) for name, limit in constraints.items()
    ):
        raise InputError(
            f"constraints is {constraints!r:.60}. Give functions of the signals by name, as in "
            "{'overshoot': lambda s: s['y'].max() - 1.05}."
        )
    if constraints and cost is None:
        raise InputError(
            "Constraints are functions of the signals, so they need cost= as well. Have the "
            "simulator return a dict, and pass cost=lambda s: s['cost'], say."
        )
    return dict(constraints)
