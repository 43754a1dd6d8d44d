"""This package reads and writes the run folder and every file in it."""
