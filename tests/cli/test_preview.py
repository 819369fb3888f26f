"""What the command answers without Hydra is what Hydra would have answered."""

import json

import pytest

from azopg_jax.cli import config, preview
from azopg_jax.registry import PLANTS


@pytest.mark.parametrize(
    "line",
    [
        *(f"plant={name}" for name in PLANTS),
        "plant=file method=paper plant.path=a/b-c.mat optimizer=adam optimizer.eps=1e-7 seed=-3",
        "engine=simulated engine.barrier=true stop.gap=null method.horizon=2.50 plots=no",
        "rollout=exact plant=pendulum engine=processes method.samples=1e2 device=e5",
    ],
)
def test_it_composes_as_hydra_does(line):
    config.register_defaults()
    assert json.dumps(preview.compose(line.split())) == json.dumps(config.compose(line.split()))


@pytest.mark.parametrize(
    "line", ["method.radius=0", "workers=4", "method.tolerance=0.1", "plots=3"]
)
def test_it_refuses_as_the_command_does(line, command, capsys):
    assert (preview.answer([line]), capsys.readouterr().err) == command(line)


@pytest.mark.parametrize(
    "line",
    [
        *("", "seed=1", "seed=0,1 -m", "+seed=-1", "seed=${oc.env:S}", "method.radius=1_0"),
        *("plant=mine", "engine=mpi seed=-1", "resume=run method.samples=0", "plots=False"),
        *("hydra.verbose=true", "method.radius=inf", "--cfg job seed=-1"),
    ],
)
def test_it_leaves_runs_and_doubts_to_hydra(line):
    assert preview.answer(line.split()) is None
