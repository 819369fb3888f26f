# Your own Python function f(gain, initial_state, horizon): set plant.function=file.py:name
# (or module:name) and plant.initial_gain.
defaults:
  - /defaults_simulator@_here_
