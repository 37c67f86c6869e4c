"""What compiled kernels stand on: compilation, vector lanes, threads and a solver."""
