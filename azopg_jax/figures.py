"""How every figure looks, and how it is saved."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from azopg_jax.system.atomic import replacing

# Okabe and Ito's colours, which survive colour blindness and grey print.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-4, 6),
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "savefig.dpi": 200,
}


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
