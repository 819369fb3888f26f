"""Who computes what, and when. An engine carries jobs and their results, and no more."""
