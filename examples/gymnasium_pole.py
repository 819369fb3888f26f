"""A Gymnasium task: balance an inverted pendulum. It needs: pip install "gymnasium[mujoco]"."""

import matplotlib.pyplot as plt

import azopg_jax as az


def main(max_rollouts: int | None = None) -> az.Result:
    problem = az.Environment("InvertedPendulum-v5")
    result = az.learn(problem, stop=az.Stop(max_rollouts=max_rollouts), progress=True)
    print(result.status, result.message, f"mean return {-result.cost:g}", result.gain, sep="\n")

    _, axes = plt.subplots(layout="constrained")
    axes.plot(result.history.rollouts, -result.history.cost, marker="o")
    axes.set(xlabel="episodes", ylabel="median return of the gains being tried")
    plt.savefig("gymnasium_pole.png")
    return result


if __name__ == "__main__":
    main()
