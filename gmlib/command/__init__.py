"""The commands `gmlib figures` and `gmlib lab`.

Start with `cli.py`. `notebook_runs.py` finds the notebooks and runs them through papermill, and
`lab.py` copies them out with the manual.
"""
