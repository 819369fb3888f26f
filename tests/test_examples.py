import runpy

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

EXAMPLES = {
    # A budget of rollouts, and a cost to beat within it. K = 0 costs far more.
    "any_payload": (600, 100),
    "cart_pole": (2500, 1.7),
    "federated": (6000, 4.4),
    "few_sensors": (400, 10),
    "gymnasium_pole": (100, -500),
    "heavy_tails": (2000, 3.9),
    "mjx_crane": (300, 15),
    "natural_gradient": (12000, 9),
    "pid_oven": (120, 1000),
    "swing_up": (8000, -60),
}
TUNINGS = {
    "any_payload": (160, 130),
    "fmu_drive": (90, 1.7),
    "margins": (30, 1.9),
    "pid_oven": (45, 270),
}


def run_example(path):
    """An earlier release's example of the same name may not be a tuning."""
    plt.switch_backend("agg")
    tuning = "az.Tuning(" in path.read_text()
    budget, cost = (TUNINGS if tuning else EXAMPLES)[path.stem]
    result = runpy.run_path(str(path))["main"](budget)
    assert result.cost < cost
    assert max((result.constraints or {}).values(), default=0) <= 0
    assert plt.imread(f"{path.stem}/signals.png" if tuning else f"{path.stem}.png").std() > 0
    plt.close("all")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_learns_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(path)
