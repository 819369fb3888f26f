"""Named parameters of any simulator, with what the user knows of them and wants from them."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.errors import InputError, check_choice, check_number, suggest
from azopg_jax.methods.shared.objective import Evaluator, Experiment, Objective
from azopg_jax.problems.base import Problem, as_function
from azopg_jax.problems.bounds import BoundsLike
from azopg_jax.problems.reports import Reports
from azopg_jax.problems.tuning import experiments
from azopg_jax.problems.tuning.cases import as_cases, names, position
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
            DataFrame, a structured array or python-control's response. Text is passed over.
        constraints: By name, quick functions of the signals, which must be at most zero in every
            case. Each returns a number, or an array of them.
        compiled: Whether `function`, `cost` and `constraints` are JAX. They are then jitted and
            vmapped, and tried by the hundred. For randomness the function takes `key`.
        time: The name of the signal that holds the time. Logs may then have any length and uneven
            times. They are resampled on an even grid from zero, and a short one has tripped.
        duration: How long a whole log lasts. None is the time at which most of them end.
        safe: Whether to make only trials that are predicted to meet the constraints, from a guess
            that meets them. This is no guarantee.
        earlier: Experiments that have been made already, each as `(parameters, signals)`, or with
            cases as `(parameters, signals, case)`. They take nothing from the budget.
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
        time: str | None = None,
        duration: float | None = None,
        safe: bool = False,
        earlier: Iterable[tuple[Any, ...]] = (),
    ) -> None:
        check_choice("compiled", compiled, (False, True))
        self.compiled = compiled
        if compiled:
            self.traits |= {PlantTrait.COMPILED}
        self.function = as_function(function, "that takes the parameters")  # type: ignore[arg-type]
        self.cases = as_cases(cases)
        given = self._space(parameters, bounds)
        self.space = given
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
        self.case_names = names(self.cases)
        self.time = time
        self.duration = duration
        self.safe = safe
        self._check_rig()
        self.earlier = tuple(map(self.as_earlier, earlier))
        if compiled:
            self._check_compiled()

    @property
    def terms(self) -> Objective:
        return Objective(
            form=self.form,
            logarithmic=self.logarithmic,
            integer=self.space.integer,
            case_names=self.case_names,
            worst=self.worst,
            cost=self.cost,
            constraints=self.constraints,
            time=self.time,
            duration=self.duration,
            safe=self.safe,
            earlier=self.earlier,
        )

    def may_differ(self, stored: Mapping[str, Any]) -> tuple[str, ...]:
        if self.compiled:
            return ()
        is_same = np.array_equal(self.bounds, stored.get("bounds"))  # type: ignore[arg-type]
        # Where no start is given, the guess moves with the bounds.
        return ("n_cases",) if is_same else ("n_cases", "bounds", "initial_gain")

    def experiment(self, parameters: Any, signals: Any, case: Any = None) -> Experiment:
        return Experiment(
            experiments.as_row(self.space, parameters),
            experiments.as_result(signals, self.signals, self.time),
            position(self.cases, case),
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
        return TuningCaller(
            self.function, self.form, self.cases, self.seeded, self.signals, self.time
        )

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
        functions = cost, *self.constraints.values()
        evaluators = dict(zip(self.terms.output_names, functions, strict=True))
        cases = self.cases or (None,)
        return TuningKernel.of(self.simulate, self.form, cases, evaluators, self.worst, runtime)

    def as_earlier(self, given: Any) -> Experiment:
        if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            raise InputError(
                f"earlier holds {given!r:.60}. Give a list of (parameters, signals), or with cases "
                "of (parameters, signals, case)."
            )
        return self.experiment(*given)

    def _check_rig(self) -> None:
        check_choice("safe", self.safe, (False, True))
        check_number("duration", self.duration, above=0, optional=True)
        if not isinstance(self.time, str | None):
            raise InputError(f"time is {self.time!r:.60}. Give the name of the signal that has it.")
        if self.time is not None and not self.signals:
            raise InputError("time names one of the signals, so it needs cost= as well.")
        if self.duration and self.time is None:
            raise InputError("duration is that of a log, so it needs time= as well.")
        if self.safe and not self.constraints:
            raise InputError("safe=True keeps the trials within the constraints. Give some.")

    def _check_compiled(self) -> None:
        options = {"time": self.time, "safe": self.safe, "earlier": self.earlier}
        options["integer"] = bool(self.space.integer.any())
        if given := [name for name, value in options.items() if value]:
            raise InputError(
                f"{given[0]}= is for a tuning of few calls, and a compiled one makes thousands. "
                "Leave out one or the other."
            )

    def _check_signature(self) -> bool:
        """Returns whether the function is to be given a seed, or if it is compiled a key."""
        function = self.function.function if isinstance(self.function, Reference) else self.function
        try:
            signature = inspect.signature(function, follow_wrapped=False)
            takes = inspect.signature(function).parameters
        except (TypeError, ValueError):
            return False
        own = self.form.keywords
        fixed = function.keywords if isinstance(function, functools.partial) else {}
        chance = "key" if self.compiled else "seed"
        seeded = chance in takes and chance not in (*own, *fixed)
        if "case" in own and self.cases is not None:
            raise InputError("A parameter is named case, as each of the cases is. Rename it.")
        keywords = list(own)
        if self.cases is not None:
            keywords.append("case")
        if seeded:
            keywords.append(chance)
        positional = [] if own else ["x"]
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
