"""Costs of a few parameters, each drawn round its only minimum, at which it is exactly one."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " d"]
Matrix = Float[np.ndarray, "_ d"]
Signals = dict[str, Any]

FAMILIES = "quadratic", "valley", "kink", "bound", "constraint", "worst case"
SMOOTH = "quadratic", "valley", "bound", "constraint"


@dataclasses.dataclass(frozen=True)
class Function:
    """Its methods take NumPy's arrays or JAX's."""

    best: Vector
    guess: Vector
    mixing: Matrix
    """From the distance to the minimum, to the residuals."""
    slopes: Matrix
    """Of a linear term, in each case."""
    normals: Matrix
    """Of the constraints, which are all active."""
    roundness: float = 0.0
    """Of the constraints."""
    valley: float = 0.0
    """The weight on leaving a parabola, in place of the second residual."""
    kinks: int = 0
    """The residuals whose absolute values are charged too."""
    bounded: int = 0
    """The parameters whose minimum is on a bound."""

    @property
    def d(self) -> int:
        return len(self.best)

    @property
    def bounds(self) -> Float[np.ndarray, "2 d"]:
        held = np.arange(self.d) < self.bounded
        above = np.where(held & (self.best > 0), self.best, np.inf)
        return np.array([np.where(held & (self.best < 0), self.best, -np.inf), above])

    def signals(self, x: Any, case: int = 0) -> Signals:
        error = x - self.best
        residuals = error @ self.mixing.T
        if self.valley:
            bent = self.valley * (residuals[1] - residuals[0] ** 2)
            residuals = residuals + (bent - residuals[1]) * np.eye(self.d)[1]
        limits = error @ self.normals.T + self.roundness * (error @ error)
        return {"residuals": residuals, "tilt": error @ self.slopes[case], "limits": limits}

    def cost(self, signals: Signals) -> Any:
        residuals = signals["residuals"]
        return 1 + (residuals**2).sum() + abs(residuals[: self.kinks]).sum() + signals["tilt"]

    def worst_cost(self, x: Vector) -> float:
        return float(max(self.cost(self.signals(x, case)) for case in range(len(self.slopes))))


def draw(family: str, random: np.random.Generator) -> Function:
    d = int(random.choice([2, 2, 3, 3, 4, 5] + [1, 8] * (family == "quadratic")))
    best = random.uniform(0.5, 3, d) * random.choice([-1, 1], d, p=[0.25, 0.75])
    guess = best * 10 ** random.uniform(-0.8, 0.5, d)

    def mixing(condition: float) -> Matrix:
        """Of the cost's Hessian. Its eigenvectors lie anywhere."""
        rotation = np.linalg.qr(random.normal(size=(d, d)))[0]
        shares = np.append([0, 1], random.random(d))[:d]
        return random.uniform(0.5, 2) * (condition ** (shares / 2))[:, None] * rotation

    mild = mixing(10 ** random.uniform(0, 3))
    plain = Function(best, guess, mild, slopes=np.zeros((1, d)), normals=np.zeros((0, d)))
    count = int(random.integers(1, max(d, 2)))
    changes: dict[str, Any]
    if family == "quadratic":
        changes = {"mixing": mixing(10 ** random.uniform(0, 8))}
    elif family == "valley":
        changes = {"mixing": mixing(1), "valley": 10 ** random.uniform(0.5, 2)}
    elif family == "kink":
        changes = {"mixing": plain.mixing[::-1], "kinks": int(random.integers(1, d + 1))}
    elif family == "bound":
        held = np.arange(d) < count
        slopes = -np.sign(best) * held * random.uniform(0.2, 3, d)
        guess = np.where(held, best * random.uniform(0.1, 0.9, d), guess)
        changes = {"slopes": slopes[None], "bounded": count, "guess": guess}
    elif family == "constraint":  # The cost's slope is that of the KKT conditions.
        normals = np.linalg.qr(random.normal(size=(d, count)))[0].T
        normals = normals + 0.3 * random.normal(size=normals.shape) / np.sqrt(d)
        changes = {"normals": normals, "slopes": -random.uniform(0.3, 3, (1, count)) @ normals}
        changes["roundness"] = random.choice([0, 0.1])
    else:  # The slopes of the cases add up to zero, so no step lowers them all.
        slopes = random.normal(size=(count + 1, d))
        changes = {"slopes": 2 * (slopes - slopes.mean(axis=0))}
    return dataclasses.replace(plain, **changes)
