"""One script for each figure, table or benchmark. Run one as `python -m experiments.NAME`."""
