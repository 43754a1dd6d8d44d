"""Questions answered by a figure and its numbers."""
