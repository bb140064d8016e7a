"""One convex program, from its variables to a rechecked policy.

Start with `problem_2.py`, which reads beside Problem 2 of the paper. `decisions.py` has its V and
L, and `planner.py` calls the solver.
"""
