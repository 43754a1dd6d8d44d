"""A problem on disk: starting, the loop, what it writes, and stopping."""
