# The self-tuning method. It finds its own stabilising gain, and has its own stopping test.
defaults:
  - /defaults_auto@_here_
