# Any problem that you build in Python, such as a Tuning: set plant.problem=file.py:name (or
# module:name), which names it, or a function that makes it.
defaults:
  - /defaults_python@_here_
  - override /method@_global_.method: auto
