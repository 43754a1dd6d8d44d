"""Measurements of fields, and the theory to compare them with."""
