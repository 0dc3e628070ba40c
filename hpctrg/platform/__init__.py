"""Arrays (NumPy or CuPy) and ranks (one process or MPI). No other layer imports cupy or mpi4py."""
