# Workers on a virtual clock, for method=paper.
defaults:
  - /defaults_simulated@_here_
