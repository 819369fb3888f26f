"""Tune the speed loop inside an FMU through FMPy, on processes, with at most 2% of overshoot.

The FMU is built here with PythonFMU. For your own, give `simulate` its path and its names.
"""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import fmpy
import numpy as np

import azopg_jax as az

DRIVE = '''
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Drive(Fmi2Slave):
    """A motor turns a load through a soft shaft. A torque of 4 N m meets it after a second."""

    def __init__(self, **options):
        super().__init__(**options)
        self.kp = self.ki = self.weight = self.speed = self.torque = 0.0
        self.motor = self.twist = self.integral = 0.0
        tunable = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.tunable}
        for name in ("kp", "ki", "weight"):
            self.register_variable(Real(name, **tunable))
        for name in ("speed", "torque"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def do_step(self, time, step):
        h = step / 10
        for _ in range(10):
            wanted = self.kp * (10 * self.weight - self.motor) + self.integral
            given = min(max(wanted, -12), 12)
            self.integral += h * (self.ki * (10 - self.motor) + 20 * (given - wanted))
            self.torque += h * (given - self.torque) / 0.01
            shaft = 40 * self.twist + 0.05 * (self.motor - self.speed)
            self.motor += h * (self.torque - shaft) / 0.04
            self.speed += h * (shaft - 4 * (time >= 1)) / 0.08
            self.twist += h * (self.motor - self.speed)
        return True
'''


def build(folder: Path) -> str:
    """It is unpacked once, and not in every call."""
    (folder / "drive.py").write_text(DRIVE)
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", "drive.py"]
    subprocess.run(command, cwd=folder, check=True)
    return fmpy.extract(folder / "Drive.fmu", folder / "unpacked")


def simulate(fmu: str, **gains: float) -> np.ndarray:
    return fmpy.simulate_fmu(
        fmu, stop_time=2, output_interval=0.01, start_values=gains, validate=False
    )


def main(max_rollouts: int | None = 60) -> az.Result:
    with tempfile.TemporaryDirectory() as folder:
        problem = az.Tuning(
            functools.partial(simulate, build(Path(folder))),
            {
                "kp": az.Parameter(0.5, low=0.05, high=20, log=True),  # N m s/rad
                "ki": az.Parameter(1, low=0.1, high=200, log=True),  # N m/rad
                "weight": az.Parameter(1, low=0, high=1),  # On the set point.
            },
            cost=lambda signals: np.trapezoid(np.abs(10 - signals["speed"]), signals["time"]),
            constraints={"overshoot": lambda signals: signals["speed"].max() - 10.2},
        )
        stop, engine = az.Stop(max_rollouts=max_rollouts), az.Processes(workers=2)
        result = az.learn(problem, engine=engine, stop=stop, output="fmu_drive", progress=True)
    print(result.status, result.message, result.parameters, result.constraints, sep="\n")
    return result


if __name__ == "__main__":
    main()
