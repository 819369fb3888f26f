"""The operating system: BLAS's threads, interrupts, atomic writes, and users' source files."""
