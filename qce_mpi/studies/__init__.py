"""This package holds the studies, each of which answers a question with a figure and numbers."""
