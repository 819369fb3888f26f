# Gradient descent with a heavy ball.
defaults:
  - /defaults_momentum@_here_
