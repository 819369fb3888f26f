"""A study: four carts learn one gain, and the two heavy ones are ten times slower to measure."""

import matplotlib.pyplot as plt
import numpy as np

import azopg_jax as az

MASSES = 0.5, 0.8, 2.0, 3.0


def cart(mass: float) -> az.LQR:
    """On a spring of 1 N/m, with a damper of 1 N·s/m."""
    return az.LQR([[0, 1], [-1 / mass, -1 / mass]], [0, 1 / mass], Q=1, R=1)


def duration(random: np.random.Generator, worker: int) -> float:
    return random.exponential(1.0 if MASSES[worker] > 1 else 0.1)


def main(max_rollouts: int = 40_000) -> az.Result:
    fleet = az.Ensemble(map(cart, MASSES), by_worker=True)
    best = az.learn(fleet)
    method = az.Paper(step_size=0.004, batch_size=16)
    engine = az.Simulated(workers=4, duration=duration)
    stop = az.Stop(max_rollouts=max_rollouts, plateau=None)
    result = az.learn(fleet, method=method, rollout="exact", engine=engine, stop=stop)
    shares = np.bincount(result.record.worker.ravel()) / result.estimates.used
    print(f"shares of the estimates: {shares.round(2)}; costs: {result.plant_costs.round(2)}")
    print(f"the mean cost is {result.cost / best.cost - 1:.3%} above the fleet's optimum")
    plt.semilogy(result.history.seconds, result.history.cost / best.cost - 1)
    plt.gca().set(xlabel="virtual time (s)", ylabel="excess cost", title="One gain for four carts")
    plt.savefig("federated.png")
    return result


if __name__ == "__main__":
    main()
