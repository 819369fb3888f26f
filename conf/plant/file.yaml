# A linear plant from .mat, .npz, YAML, JSON, or a folder of CSV files: set plant.path.
defaults:
  - /defaults_file@_here_
  - override /method@_global_.method: auto
  - override /rollout@_global_.rollout: exact
