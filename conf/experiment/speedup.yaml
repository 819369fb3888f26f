# @package _global_
# The paper's third panel: the speedup, with equal workers and with half of them slow.
defaults:
  - override /engine: simulated
  - override /rollout: exact

plots: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      engine.workers: 1,2,4,6,8
      engine.slow_share: 0,0.5
      seed: range(5)
