# @package _global_
# The paper's second panel: half of the workers wait 100 ms more after each rollout.
defaults:
  - override /engine: simulated
  - override /rollout: exact

plots: false
engine:
  slow_share: 0.5

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      engine.workers: 1,2,4,6,8
      seed: range(5)
