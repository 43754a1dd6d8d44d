"""The runs behind docs/validation.md and docs/paper.md. tools/reproduce runs them."""
