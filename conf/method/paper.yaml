# Algorithm 1 of the paper, with a constant step. It needs a stabilising initial gain.
defaults:
  - /defaults_paper@_here_
