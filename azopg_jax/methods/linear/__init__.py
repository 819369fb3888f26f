"""Second-order methods for a linear gain on a linear plant, from its rollouts' Gramians."""
