"""Batch jobs: their scripts, the queues, and the supervisor that sees a run through them."""
