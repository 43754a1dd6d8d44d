"""This package holds the commands, which parse arguments, print and set the exit status."""
