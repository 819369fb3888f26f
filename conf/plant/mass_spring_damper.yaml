# The paper's chain of masses.
defaults:
  - /defaults_mass_spring_damper@_here_
