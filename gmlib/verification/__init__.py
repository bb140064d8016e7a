"""Checks of a policy that use no solver.

`recheck.py` judges every policy by its moments. On a nonlinear system, `monte_carlo.py` then
simulates it. The other files serve `gmlib.joint_risk`.
"""
