"""The integrator and its state, and the assembly of terms and solvers into fused passes."""
