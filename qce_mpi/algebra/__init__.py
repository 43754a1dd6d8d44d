"""Expressions as graphs: parsing, exact differences and the lift. No physics, and no MPI."""
