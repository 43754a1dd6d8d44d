"""A model on a grid, as kernels see it: its units, its modes and points, its buffers and sums."""
