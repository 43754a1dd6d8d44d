"""Python source in, machine code out: numba compilation and its cache."""
