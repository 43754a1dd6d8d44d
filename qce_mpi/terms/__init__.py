"""Each piece of physics is one term. `term.py` states the equation that they make up."""
