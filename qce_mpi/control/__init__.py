"""Step control chooses the size, the tolerances and the precision of each step."""
