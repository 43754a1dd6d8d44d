"""From a typed expression to its quadratic lift and the source of its kernels. No MPI here."""
