"""The tasks of `make networks`. No constant was chosen on those that are `HELD_OUT`."""

import functools
from collections.abc import Callable
from typing import Any

from experiments.networks import machines


def _gymnax(name: str) -> Any:
    import gymnax

    return gymnax.make(name)


def _target_gym(name: str) -> Any:
    from target_gym.registry import REGISTRY

    specification = REGISTRY[name]
    return specification.make_env(), specification.make_test_params()


CHOSEN_ON: dict[str, Callable[[], Any]] = {
    "Pendulum": functools.partial(_gymnax, "Pendulum-v1"),
    "Reacher": functools.partial(_gymnax, "Reacher-misc"),
    "stirred tank": functools.partial(_target_gym, "cstr"),
    "swing-up": machines.SwingUp,
    "quadrotor": machines.Quadrotor,
    "parking": machines.Parking,
    "Swimmer": functools.partial(_gymnax, "Swimmer-misc"),
    "four tanks": functools.partial(_target_gym, "four_tank"),
    "pH": functools.partial(_target_gym, "ph_neutralization"),
    "arm": machines.Arm,
    "vessel": machines.Vessel,
    "building": functools.partial(_target_gym, "hvac"),
    "boiler drum": functools.partial(_target_gym, "boiler_drum"),
    "wind turbine": functools.partial(_target_gym, "wind_turbine"),
    "battery": functools.partial(_target_gym, "battery"),
}
HELD_OUT: dict[str, Callable[[], Any]] = {
    "Acrobot": functools.partial(_gymnax, "Acrobot-v1"),
    "PointRobot": functools.partial(_gymnax, "PointRobot-misc"),
    "mountain car": functools.partial(_gymnax, "MountainCarContinuous-v0"),
    "aircraft": functools.partial(_target_gym, "plane"),
    "heading": functools.partial(_target_gym, "plane3d_heading"),
    "patrol": functools.partial(_target_gym, "patrol"),
    "distillation": functools.partial(_target_gym, "distillation"),
    "cement kiln": functools.partial(_target_gym, "cement_kiln"),
    "glider": machines.Glider,
    "trailer": machines.Trailer,
    "satellite": machines.Satellite,
    "MJX pendulum": machines.MjxPendulum,
}
TASKS = CHOSEN_ON | HELD_OUT
