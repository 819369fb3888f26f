# @package _global_
# The speedup on real threads. An added wait after each rollout stands in for a slow plant.
defaults:
  - override /engine: threads
  - override /rollout: exact

plots: false
engine:
  wait: 4e-4
  chunk: 32

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      engine.workers: 1,2,4,6,8
      engine.slow_share: 0,0.5
