"""The self-tuning method for plants that give costs alone. `docs/methods.md` describes it."""
