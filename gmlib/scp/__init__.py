"""Sequential convex programming, for all that is not one convex program.

Start with `loop.py`, `merit.py` and `settings.py`. `stages.py` says how often the loop is run, and
from where. `dynamics.py`, `square_root.py`, `keep_outs.py` and `risks.py` convexify one thing each.
"""
