"""These terms make up the free energy."""
