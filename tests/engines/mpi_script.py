"""Run by test_mpi.py on three ranks. Starting ranks is slow, so one job makes many runs."""

import json
import time
from pathlib import Path

import numpy as np

import azopg_jax as az
from azopg_jax.cli.process import collect_rarely
from azopg_jax.engines.mpi.world import World
from azopg_jax.engines.workers.runner import SimulatorRunner


def main():
    from mpi4py import MPI

    collect_rarely()
    everyone, found = MPI.COMM_WORLD, {}
    rank, engine = everyone.rank, az.MPI(wait=0.005)
    stable, unstable = az.mass_spring_damper(1), az.LQR([[0, 1], [4, 0.3]], [0, 1], 1, 1)
    paper = az.Paper(step_size=0.05, batch_size=8)

    def rig(function=lambda K, x, t: float(((K - 1) ** 2).sum())):
        return az.Simulator(function, [[0, 0]])

    for name, problem, method in [("paper", stable, paper), ("auto", unstable, "auto")]:
        options = {"method": method, "rollout": "exact"}
        result = az.learn(problem, engine=engine, **options)
        replays = rank > 0 or np.allclose(az.replay(problem, result)[-1], result.gain, 1e-10, 0)
        found[name] = {"status": result.status, "replays": bool(replays)}
    found["auto gain"], found["optimal gain"] = (
        result.gain.tolist(),
        az.optimal_gain(unstable).tolist(),
    )
    gains = everyone.allgather(result.gain.tolist())
    found["same result on every rank"] = gains == [gains[0]] * 3
    found["local ranks"] = everyone.allgather(World().local_rank)

    tuning = az.Tuning(lambda x: {"error": x - 2, "floor": 1}, [1, 1], cost="squares")
    result = az.learn(tuning, engine=az.MPI())
    found["tuned"] = [result.status, result.parameters.round(1).tolist()]

    engine = az.MPI(barrier=True)
    az.learn(rig(), engine=engine, stop=az.Stop(max_updates=10), output="run", plots=False)
    result = az.resume("run", rig(), stop=az.Stop(max_updates=30), plots=False)
    found["resumed"] = {"updates": result.updates, "staleness": result.max_staleness}
    found["workers at a barrier"] = np.unique(result.record.worker).tolist()

    estimate = SimulatorRunner.run
    if rank == 2:

        def fail(*_, **__):
            raise MemoryError("out of luck")

        SimulatorRunner.run = fail
    result = az.learn(rig(), engine=engine)
    found["raised"], SimulatorRunner.run = [result.status, result.message], estimate

    # Rank 2 waits out a second at the barrier, and the master with it.
    wall, processor = time.monotonic(), time.process_time()
    slow = rig(lambda *_: time.sleep(0.5 * (rank == 1)) or 1.0)
    az.learn(slow, engine=engine, stop=az.Stop(max_updates=2))
    busy = (time.process_time() - processor) / (time.monotonic() - wall)
    found["busy share of an idle rank"] = max(everyone.allgather(busy))

    freed, free = [], World.free
    World.free = lambda world: freed.append(free(world))
    az.learn(rig(), engine=az.MPI(), stop=az.Stop(max_updates=1))
    found["freed"] = everyone.allgather(len(freed))

    def busy_until_the_master_has_returned(*_):
        while rank == 2 and not Path("rank0").exists():
            time.sleep(0.02)
        return 1.0

    slow = rig(busy_until_the_master_has_returned)
    result = az.learn(slow, engine=az.MPI(), stop=az.Stop(max_updates=40))
    found["hung"] = {"updates": result.updates, "workers": np.unique(result.record.worker).tolist()}
    Path(f"rank{rank}").write_text(result.status)
    if rank == 0:
        Path("found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
