"""The physics: fields, energy densities, and the scales and phases that follow. No MPI."""
