"""A PI loop round two lags, as a rig would log it, and its best gains by SciPy."""

import csv
import functools

import numpy as np
import scipy.optimize
import scipy.signal

import azopg_jax as az

TIMES = np.linspace(0, 20, 201)
GUESS = {"kp": az.Parameter(0.5, 0.05, 20, log=True), "ki": az.Parameter(0.1, 0.01, 10, log=True)}


def respond(kp, ki, case=1.0, times=TIMES):
    """The exact step response, from its partial fractions."""
    plant = np.poly([-1, -0.25]) * 4 / case
    closed = np.polyadd(np.polymul([1, 0], plant), [kp, ki])
    log = {"t": times}
    for name, top in (("y", [kp, ki]), ("u", np.polymul([kp, ki], plant))):
        residues, poles, _ = scipy.signal.residue(top, np.polymul(closed, [1, 0]), tol=1e-12)
        log[name] = (residues * np.exp(np.outer(times, poles))).sum(axis=1).real
    return log


def error(log):
    return np.abs(1 - log["y"]).mean() + 0.01 * np.mean(log["u"] ** 2)


LIMITS = {
    "overshoot": lambda log: (log["y"].max() - 1) / 0.05 - 1,
    "valve": lambda log: log["u"].max() / 3 - 1,
}


def miss(parameters, case=1.0):
    return max(limit(respond(**parameters, case=case)) for limit in LIMITS.values())


@functools.cache
def least(constrained=False):
    limits = [{"type": "ineq", "fun": lambda x, f=f: -f(respond(*x))} for f in LIMITS.values()]
    options = {"method": "COBYLA", "constraints": limits * constrained, "tol": 1e-6}
    return scipy.optimize.minimize(lambda x: error(respond(*x)), [2, 0.5], **options).fun


def excess(parameters, constrained=False):
    return error(respond(**parameters)) / least(constrained) - 1


def noisy(size, seed=0):
    random = np.random.default_rng(seed)

    def run(kp, ki):
        log = respond(kp, ki)
        return log | {name: log[name] + size * random.normal(size=len(TIMES)) for name in "yu"}

    return run


def go_on(study, count, run=respond):
    trials = []
    for _ in range(count):
        trials.append(trial := study.ask())
        case = {} if trial.case is None else {"case": trial.case}
        study.tell(trial.number, run(**trial.parameters, **case))
    return trials


def tune(calls, function=respond, parameters=GUESS, output=None, engine=None, **options):
    problem = az.Tuning(function, parameters, **{"cost": error} | options)
    stop = az.Stop(max_rollouts=calls)
    return az.learn(problem, stop=stop, output=output, plots=False, engine=engine)


def table(folder):
    with (folder / "calls.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
