# Values are not repeated here. Each `defaults_*` entry is filled in from the library's own
# defaults (azopg_jax/settings), and `azopg --help` prints them all.
defaults:
  - defaults_top
  - method: paper
  - rollout: diffrax
  - optimizer: sgd
  - engine: threads
  - plant: mass_spring_damper  # Last, so that a plant can choose the method that suits it.
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - override hydra/help: azopg
  - _self_

resume: null  # The folder of a run to continue.
plots: true

hydra:
  job:
    name: azopg
    chdir: false
  callbacks:
    summary:
      _target_: azopg_jax.cli.command.NoteMultirun
  # The run writes .hydra itself, once it knows that the folder is free.
  output_subdir: null
  # Microseconds keep apart the runs that start in the same second.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
