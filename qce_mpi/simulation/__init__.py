"""A problem in memory: its start, its checks, and the engine that steps it."""
