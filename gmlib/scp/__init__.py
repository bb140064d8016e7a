"""Sequential convex programming, for all that is not one convex program.

Start with `loop.py` and `settings.py`. `search.py` says which stages a problem goes through. Each
other file convexifies one thing, or makes a first reference.
"""
