# Adam. Its learning rate is method.step_size.
defaults:
  - /defaults_adam@_here_
