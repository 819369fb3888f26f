# Workers on a virtual clock.
defaults:
  - /defaults_simulated@_here_
