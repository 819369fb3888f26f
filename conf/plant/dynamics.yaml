# Your own JAX function f(t, x, u): set plant.function=file.py:name (or module:name), plant.Q
# and plant.R. With plant.dt it gives the next state.
defaults:
  - /defaults_dynamics@_here_
  - override /method@_global_.method: auto
