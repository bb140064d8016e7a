"""Why there is no policy, and what would help. Start with `explanation.py`."""
