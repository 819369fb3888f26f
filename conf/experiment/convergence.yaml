# @package _global_
# The paper's first panel: the gap against time, for equal workers on the virtual clock.
defaults:
  - override /engine: simulated
  - override /rollout: exact

plots: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      engine.workers: 1,2,4,6,8
      seed: range(5)
