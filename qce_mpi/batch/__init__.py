"""This package writes batch scripts, queries the queues, and supervises a run in a batch job."""
