# Workers are threads of this process.
defaults:
  - /defaults_threads@_here_
