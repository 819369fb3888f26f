# The truncated cost of a linear plant to round-off, however stiff it is.
defaults:
  - /defaults_exact@_here_
