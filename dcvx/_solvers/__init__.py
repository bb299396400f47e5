"""One file an algorithm. The solvers know neither files nor printing."""
