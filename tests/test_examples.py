import runpy

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

EXAMPLES = {
    # A budget of rollouts, and a cost to beat within it. K = 0 costs far more.
    "any_payload": (600, 100),
    "cart_pole": (2500, 1.7),
    "few_sensors": (400, 10),
    "gymnasium_pole": (100, -500),
    "pid_oven": (120, 1000),
}


def run_example(path):
    plt.switch_backend("agg")
    budget, cost = EXAMPLES[path.stem]
    assert runpy.run_path(str(path))["main"](budget).cost < cost
    assert plt.imread(f"{path.stem}.png").std() > 0
    plt.close("all")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_learns_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(path)
