# An inverted pendulum whose motor saturates.
defaults:
  - /defaults_pendulum@_here_
  - override /method@_global_.method: auto
