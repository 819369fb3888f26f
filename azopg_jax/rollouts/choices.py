"""How rollouts are computed. A kernel is imported only when chosen, as diffrax is slow to load."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from azopg_jax.errors import check_choice, check_number
from azopg_jax.traits import Need, PlantTrait

if TYPE_CHECKING:
    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.rollouts.linear.kernel import LinearKernel, Matrices

_LEAVE_OUT = "A simulator does its own rollouts, so leave out the rollout settings."
_OTHER_SOLVERS = (
    "Only `exact` and `taylor` need a linear plant: for your own dynamics, use rollout=diffrax "
    "with tsit5, dopri5, dopri8 or kvaerno5."
)
_OF_A_SOLVER = ("solver", "rtol", "atol", "max_step")
SOLVERS = (None, "taylor", "tsit5", "dopri5", "dopri8", "kvaerno5")


@dataclass(frozen=True, kw_only=True)
class Diffrax:
    """Integrate the closed loop with diffrax. Both rollouts of a pair share their steps.

    >>> import azopg_jax as az
    >>> rollout = az.Diffrax(solver="kvaerno5", rtol=1e-6)  # For az.learn, on a stiff plant.

    Args:
        solver: `taylor` (for a linear plant), `tsit5`, `dopri5`, `dopri8` or `kvaerno5`.
            None is `taylor` where it can be, and otherwise `tsit5`, or if it is stiff `kvaerno5`.
        rtol: The relative error allowed in a step.
        atol: The same, as a share of each state's own size, so that units do not matter.
        max_steps: A rollout that needs more steps fails, and is counted.
        max_step: None is a thousandth of the horizon where f uses t, and otherwise no limit.
    """

    solver: str | None = None
    rtol: float = 1e-8
    atol: float = 1e-8
    max_steps: int = 20_000
    max_step: float | None = None

    def __post_init__(self) -> None:
        check_choice("rollout.solver", self.solver, SOLVERS)
        check_number("rollout.rtol", self.rtol, above=0, below=1)
        check_number("rollout.atol", self.atol, above=0, below=1)
        check_number("rollout.max_steps", self.max_steps, least=1, below=2**31, whole=True)
        check_number("rollout.max_step", self.max_step, above=0, optional=True)

    def needs(self) -> list[Need]:
        changed = [key for key in _OF_A_SOLVER if getattr(self, key) != getattr(Diffrax, key)]
        needs = [
            Need("rollout=diffrax", PlantTrait.COMPILED, _LEAVE_OUT),
            Need("rollout=diffrax", PlantTrait.TIMED, _LEAVE_OUT),
            *(Need(f"rollout.{key}", PlantTrait.CONTINUOUS, "Leave it out.") for key in changed),
        ]
        if self.solver == "taylor":
            needs.append(Need("rollout.solver=taylor", PlantTrait.LINEAR, _OTHER_SOLVERS))
        return needs

    def linear_kernel(self, matrices: Matrices, runtime: Runtime) -> LinearKernel:
        from azopg_jax.rollouts.linear.ode import DiffraxKernel

        solver = self.solver or "taylor"
        return DiffraxKernel.of(
            matrices,
            runtime,
            fusable=solver != "kvaerno5",
            rtol=runtime.put(runtime.reachable(self.rtol)),
            atol=runtime.put(self.atol),
            max_step=runtime.put(self.max_step or math.inf),
            solver=solver,
            max_steps=self.max_steps,
        )


@dataclass(frozen=True)
class Exact:
    """The cost of a linear plant to round-off, however stiff, in work that grows with log τ.

    >>> import azopg_jax as az
    >>> az.rollout_costs(az.LQR(-1, 1, 1, 1), 0, [2], rollout=az.Exact()).round(6).tolist()
    [2.0]
    """

    def needs(self) -> list[Need]:
        return [
            Need("rollout=exact", PlantTrait.COMPILED, _LEAVE_OUT),
            Need("rollout=exact", PlantTrait.LINEAR, _OTHER_SOLVERS),
        ]

    def linear_kernel(self, matrices: Matrices, runtime: Runtime) -> LinearKernel:
        from azopg_jax.rollouts.linear.exact import ExactKernel
        from azopg_jax.rollouts.linear.fan import FanKernel
        from azopg_jax.rollouts.linear.pairs import LARGEST_FUSED

        large = len(matrices[0]) > LARGEST_FUSED
        return (FanKernel if large else ExactKernel).of(matrices, runtime)
