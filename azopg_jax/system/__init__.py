"""The process's surroundings: BLAS's threads, interrupts, and functions named by their files."""
