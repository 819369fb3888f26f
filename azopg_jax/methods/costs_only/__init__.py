"""The self-tuning method for plants that give costs alone. `docs/methods.md` describes it."""

from azopg_jax.methods.costs_only.method import CostsOnlyMethod

__all__ = ["CostsOnlyMethod"]
