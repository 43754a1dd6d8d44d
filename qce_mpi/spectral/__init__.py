"""This package holds the grid, its distribution over the ranks, and the transforms."""
