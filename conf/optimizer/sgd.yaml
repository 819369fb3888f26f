# Plain gradient descent, as in the paper.
defaults:
  - /defaults_sgd@_here_
