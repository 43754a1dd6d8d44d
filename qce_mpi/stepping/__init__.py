"""The midpoint step, its fixed-point solvers and the control of its size."""
