"""The checks that refuse a job, and the warnings that explain a doubtful one."""
