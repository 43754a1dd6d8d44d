"""This package parses, differentiates and lifts expressions. It has no physics and no MPI."""
