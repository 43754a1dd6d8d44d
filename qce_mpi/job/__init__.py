"""This package defines the keys of a job, and reads and checks jobs. It uses no MPI."""
