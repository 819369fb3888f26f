"""A `Tuning`: its parameters, and the table and figures that it adds to a run's folder."""
