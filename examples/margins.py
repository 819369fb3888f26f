"""python-control: the PID that best rejects a load, with a phase margin of 60° and little noise."""

import control as ct
import numpy as np

import azopg_jax as az

PLANT = ct.tf(1, np.poly([-1] * 4))
TIMES, FREQUENCIES = np.linspace(0, 40, 200), np.geomspace(0.01, 100, 200)


def close_the_loop(kp: float, ki: float, kd: float) -> dict | float:
    controller = kp + ct.tf(ki, [1, 0]) + ct.tf([kd, 0], [0.1, 1])
    to_output = ct.feedback(PLANT, controller)
    if (to_output.poles().real >= 0).any():
        return np.inf  # An unstable loop has no margin.
    return {
        "time": TIMES,
        "load response": ct.step_response(to_output, TIMES).outputs,
        "phase margin": ct.margin(controller * PLANT)[1],
        "noise gain": np.abs(ct.feedback(controller, PLANT)(1j * FREQUENCIES)).max(),
    }


problem = az.Tuning(
    close_the_loop,
    {
        "kp": az.Parameter(0.5, low=0.05, high=10, log=True),
        "ki": az.Parameter(0.1, low=0.01, high=5, log=True),
        "kd": az.Parameter(0.2, low=0, high=10),
    },
    cost=lambda signals: np.trapezoid(np.abs(signals["load response"]), signals["time"]),
    constraints={
        "phase margin": lambda signals: 60 - signals["phase margin"],
        "noise gain": lambda signals: signals["noise gain"] - 20,
    },
)


def main(max_rollouts: int | None = 100) -> az.Result:
    result = az.learn(problem, stop=az.Stop(max_rollouts=max_rollouts), output="margins")
    print(result.status, result.message, result.parameters, result.constraints, sep="\n")
    return result


if __name__ == "__main__":
    main()
