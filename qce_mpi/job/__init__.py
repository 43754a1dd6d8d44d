"""What a user asks for: the job's keys, and how a job is read. No MPI here."""
