"""A preconditioner changes the path to a step's solution, and never the solution."""
