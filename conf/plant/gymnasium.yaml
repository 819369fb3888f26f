# A Gymnasium task with continuous actions: set plant.id to its id, or to file.py:name, a function
# that makes it. It needs the `gymnasium` extra.
defaults:
  - /defaults_gymnasium@_here_
  - override /method@_global_.method: auto
