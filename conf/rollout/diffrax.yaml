# Integrate the closed loop with diffrax.
defaults:
  - /defaults_diffrax@_here_
