"""What a message costs the master: `mpiexec -n 5 python -m experiments.mpi_cost`.

The workers answer at once with an estimate that they computed earlier, which saturates the master.
All of its processor time is counted: messages, updates, and measuring the gap.
"""

import time
from typing import Any

import azopg_jax as az
from azopg_jax.cli.process import tune_process
from azopg_jax.engines.jobs import Delivery, Job
from azopg_jax.engines.workers.runner import KernelRunner

MESSAGES = 8000


def main() -> None:
    from mpi4py import MPI

    tune_process()
    problem, run, earlier = az.mass_spring_damper(), KernelRunner.run, {}

    def at_once(runner: KernelRunner, job: Job, over: Any) -> Delivery:
        if job.order.size not in earlier:
            earlier[job.order.size] = run(runner, job)
        return earlier[job.order.size]

    KernelRunner.run = at_once
    options = {"method": az.Paper(step_size=1e-9), "rollout": "exact"}
    for chunk in (1, 32):
        for updates in (10, MESSAGES * chunk // 32):  # The first compiles.
            start = time.process_time()
            stop = az.Stop(max_updates=updates)
            result = az.learn(problem, engine=az.MPI(chunk=chunk), stop=stop, **options)
            cost = (time.process_time() - start) / (result.estimates.received / chunk)
        if MPI.COMM_WORLD.rank == 0:
            print(f"chunk {chunk}: {cost * 1e6:.0f} µs of the master's processor time a message")


if __name__ == "__main__":
    main()
