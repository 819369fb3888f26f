# Workers are processes of this machine. One that dies, or passes engine.timeout, is replaced.
defaults:
  - /defaults_processes@_here_
