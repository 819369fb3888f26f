# One of gymnax's environments: set plant.id to its name, and for a network plant.policy to the
# hidden sizes, as in [32,32]. It needs the `gymnax` extra.
defaults:
  - /defaults_gymnax@_here_
  - override /method@_global_.method: auto
