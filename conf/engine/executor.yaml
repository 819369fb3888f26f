# Workers of a concurrent.futures.Executor, such as a Dask cluster's: set
# engine.executor=file.py:name, a function that makes one.
defaults:
  - /defaults_executor@_here_
