"""Output feedback from a file: what an aircraft loses with two sensors, and with simple wiring."""

from pathlib import Path

import matplotlib.pyplot as plt

import azopg_jax as az

DESIGNS = {
    "every state": {},
    "two sensors": {"outputs": "C"},
    "one sensor for\neach surface": {"outputs": "C", "pattern": [[0, 1], [1, 0]]},
}


def main(max_rollouts: int | None = None) -> az.Result:
    costs = {}
    for name, structure in DESIGNS.items():
        problem = az.load_plant(Path(__file__).with_name("aircraft.yaml"), **structure)
        result = az.learn(problem, stop=az.Stop(max_rollouts=max_rollouts))
        costs[name] = result.cost
        print(name.replace("\n", " "), result.status, result.gain, sep="\n")
    print(f"The last design costs {result.price_of_structure:.1f}% more than state feedback.")

    _, axes = plt.subplots(layout="constrained")
    axes.bar_label(axes.bar(list(costs), list(costs.values())), fmt="%.2f")
    axes.set(ylabel="cost", title="The price of the structure")
    plt.savefig("few_sensors.png")
    return result


if __name__ == "__main__":
    main()
