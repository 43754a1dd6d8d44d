"""The commands: parse, print, set the exit status."""
