"""This package measures fields, and holds the theory to compare them with."""
