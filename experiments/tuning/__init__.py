"""`make tuning`: `az.Tuning` on published processes, beside its peers."""
