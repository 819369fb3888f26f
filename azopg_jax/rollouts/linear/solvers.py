"""Diffrax solvers for a linear closed loop and its Gramian.

The ODE's state is (x, ∫ x xᵀ dt), and its `args` is the `ClosedLoop`. Diffrax's own solvers would
store every stage of the Gramian, and its implicit ones would factor a Jacobian that spans the whole
batch. These step x alone, and take the integral by quadrature.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.linear.kernel import ClosedLoop, taylor_step
from azopg_jax.rollouts.linear.pairs import Pair, matmul
from azopg_jax.rollouts.linear.stepping import Error, State
from azopg_jax.rollouts.tableaus import ORDERS, lower_triangle, tableau_of

Advance = tuple[State, Error]


def vector_field(time: object, state: State, loop: ClosedLoop) -> State:
    x, _ = state
    return loop.M.times(x, loop.radius), x.times(x.transpose(), loop.radius)


class _LinearSolver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def advance(self, loop: ClosedLoop, x: Pair, step: Scalar) -> Advance:
        """The new state and the Gramian of the step, and estimates of their errors."""
        raise NotImplementedError

    def init(
        self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: State, args: ClosedLoop
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: State, args: ClosedLoop) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[State, Error, dict[str, Any], None, Any]:
        (x, gramian), y_error = self.advance(args, y0[0], t1 - t0)
        y1 = x, y0[1].add(gramian)
        return y1, y_error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Taylor(_LinearSolver):
    """An explicit solver of high order, at one matrix-vector product for each order."""

    degree: ClassVar[int] = 19
    nodes: ClassVar[int] = 8

    def order(self, terms: object) -> int:
        return self.degree + 1

    def advance(self, loop: ClosedLoop, x: Pair, step: Scalar) -> Advance:
        x, error, gramian = taylor_step(loop.M, x, step, loop.radius, self.degree, self.nodes)
        return (x, gramian), (error, None)


class LinearExplicit(_LinearSolver):
    """An explicit solver of diffrax's. On a linear loop, its stages are polynomials in Mh."""

    name: str

    def order(self, terms: object) -> int:
        return ORDERS[self.name]

    def advance(self, loop: ClosedLoop, x: Pair, step: Scalar) -> Advance:
        tableau = tableau_of(self.name)
        radius = loop.radius
        count = tableau.num_stages
        n, _, lanes = x.plus.shape
        stages = np.eye(count + 1)[[0] * count]
        raised = np.eye(count + 1, k=1)
        for index, weights in enumerate(lower_triangle(tableau), 1):
            stages[index] += weights @ stages @ raised
        used = tableau.b_sol != 0

        def next_power(power: Pair, _: None) -> tuple[Pair, Pair]:
            return loop.M.times(power, radius).scale(step), power

        last, powers = jax.lax.scan(next_power, x, length=count)
        error = tableau.b_error @ stages @ raised
        values = powers.combine(np.vstack([stages, error])[:, :-1])
        samples = values.map(lambda part: part[:-1][used].swapaxes(0, 1).reshape(n, -1, lanes))
        weights = np.repeat(tableau.b_sol[used], x.plus.shape[1])[:, None].astype(x.plus.dtype)
        gramian = samples.scale(step * weights).times(samples.transpose(), radius)
        b_error = tableau.b_error.astype(x.plus.dtype)[:, None, None, None]
        missed = step * (b_error * values.plus[:-1] ** 2).sum(axis=(0, 2))
        state_error = values.map(lambda part: part[-1]).add(last.scale(float(error[-1])))
        return (values.map(lambda part: part[-2]), gramian), (state_error, missed)


class LinearKvaerno5(_LinearSolver):
    """`diffrax.Kvaerno5`, which is L-stable, with one exact solve in place of Newton's method."""

    def order(self, terms: object) -> int:
        return 5

    def advance(self, loop: ClosedLoop, x: Pair, step: Scalar) -> Advance:
        tableau = diffrax.Kvaerno5.tableau
        radius = loop.radius
        dtype = x.plus.dtype
        assert tableau.a_diagonal is not None
        count = tableau.num_stages
        diagonal = float(tableau.a_diagonal[-1])
        lower = jnp.asarray(lower_triangle(tableau), dtype)
        resolvent = _invert(loop.M.scale(-diagonal * step).shift(1), radius)

        def stage(increments: Pair, row: tuple[Array, Array]) -> tuple[Pair, Pair]:
            index, weights = row
            known = x.add(increments.combine(weights))
            value = resolvent.times(known, radius)
            # Equal to step * M @ value, which would magnify round-off in a stiff mode.
            increment = value.add(known.scale(-1)).scale(1 / diagonal)
            return increments.map(lambda old, new: old.at[index].set(new), increment), value

        first = loop.M.times(x, radius).scale(step)
        increments = first.map(lambda part: jnp.zeros((count, *part.shape), dtype).at[0].set(part))
        increments, values = jax.lax.scan(stage, increments, (jnp.arange(1, count), lower))

        values = x.map(lambda start, rest: jnp.concatenate([start[None], rest]), values)
        squares = jax.vmap(lambda value: value.times(value.transpose(), radius))(values)
        gramian = squares.combine(tableau.b_sol).scale(step)
        missed = jnp.diagonal(squares.combine(tableau.b_error).plus).T * step
        errors = increments.combine(tableau.b_error), missed
        return (values.map(lambda part: part[-1]), gramian), errors


def named(name: str) -> _LinearSolver:
    own = {"taylor": Taylor, "kvaerno5": LinearKvaerno5}.get(name)
    return own() if own else LinearExplicit(name)


def _invert(matrix: Pair, radius: Scalar) -> Pair:
    def invert(part: Array) -> Array:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(part, 2, 0)), 0, 2)

    plus = invert(matrix.plus)
    if matrix.slope is None:
        return Pair(plus, None)
    return Pair(plus, -matmul(invert(matrix.minus(radius)), matmul(matrix.slope, plus)))
