# Rank 0 is the master and the other ranks are workers. Start it with mpiexec.
defaults:
  - /defaults_mpi@_here_
