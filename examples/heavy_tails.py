"""A study: when a few rollouts take very long, which weight should a stale estimate get?"""

import matplotlib.pyplot as plt
import numpy as np

import azopg_jax as az

RULES = {
    "none, as in the paper": None,
    "1 / (1 + d)": lambda d: 1 / (1 + d),
    "dropped beyond d = 10": lambda d: float(d <= 10),
}


def duration(random: np.random.Generator, worker: int) -> float:
    return 0.01 * (1 + random.pareto(0.7))  # So heavy a tail that it has no mean.


def main(max_rollouts: int = 40_000) -> az.Result:
    problem = az.mass_spring_damper(2)
    options = {"method": az.Paper(step_size=0.03, batch_size=16), "rollout": "exact"}
    stop = az.Stop(max_rollouts=max_rollouts)
    for colour, (name, rule) in enumerate(RULES.items()):
        engine = az.Simulated(workers=512, duration=duration, staleness_weight=rule)
        (results,) = az.sweep(problem, seeds=range(5), engine=engine, stop=stop, **options)
        print(name, [f"{result.status} at {result.seconds:.1f} s" for result in results])
        for seed, result in enumerate(results):
            curve = result.history.seconds, result.history.gap
            plt.semilogy(*curve, f"C{colour}", alpha=0.6, label=None if seed else name)
    plt.gca().set(xlabel="virtual time (s)", ylabel="gap", title="Weights for staleness, 5 seeds")
    plt.legend()
    plt.savefig("heavy_tails.png")
    return results[0]


if __name__ == "__main__":
    main()
