app_name: azopg
header: ""
footer: ""
template: |
  azopg: learn an LQR gain from rollouts, with asynchronous workers.

  Usage: azopg [group=choice ...] [key=value ...]

    azopg                                        the paper's experiment
    azopg plant.masses=10 method.step_size=1e-4
    azopg plant=file plant.path=heli.mat         your own plant, with no tuning
    azopg plant=file plant.path=heli.mat plant.Q=[10,1,1,1] plant.R=0.1
    azopg plant=python plant.problem=oven.py:problem stop.max_rollouts=50
    azopg engine=simulated engine.workers=512
    azopg -m engine.workers=1,2,4,8 seed=0,1,2   one run for each combination, and a summary
    azopg -m +experiment=speedup                 the paper's figure
    mpiexec -n 9 azopg engine=mpi                one master, eight workers
    azopg resume=outputs/that/run                continue in that folder
    azopg hydra.run.dir=my/folder                choose the output folder

  A value with spaces, brackets, accents or ~ needs inner quotes: "plant.path='my plant.mat'"

  Groups:

  $APP_CONFIG_GROUPS
  Settings (`azopg method=auto --help` shows those of another choice; null is off or automatic):

  $CONFIG
  Exit codes: 0 converged or stopped, 1 diverged or failed, 2 bad input, 130 or 143 interrupted.
