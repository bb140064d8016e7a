"""Endings beyond the paper's bound: an exact terminal law, and a mixture as the target."""
