"""This package runs a job into a folder: it starts, steps, writes the outputs and stops."""
