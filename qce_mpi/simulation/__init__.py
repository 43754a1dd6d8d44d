"""The run loop: time, stopping, initial fields and output."""
