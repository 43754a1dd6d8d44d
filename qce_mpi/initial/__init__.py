"""The fields at the start of a run: from a job, a file, a script or a checkpoint."""
