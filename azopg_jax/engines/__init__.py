"""Who computes what, and when. An engine carries snapshots and estimates, and no more."""
