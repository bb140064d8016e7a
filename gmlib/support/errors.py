"""The two ways in which solving can fail. Bad input is a plain ValueError."""


class InfeasibleError(ValueError):
    """No policy was found. The message says what is proved, and which change was found to work.

    Examples
    --------
    >>> import gmlib as gm
    >>> laws, weak = (gm.Gaussian(0, 0), gm.Gaussian(4, 1)), gm.NormBound(1, risk=0.01)
    >>> try:
    ...     gm.solve(gm.Problem(gm.LinearSystem(1, 1), 2, *laws, constraints=[weak]))
    ... except gm.InfeasibleError as error:
    ...     print(str(error).splitlines()[0])
    No policy meets the requirements.
    """


class SolverError(RuntimeError):
    """The solver is missing or failed, or a search did not converge. A policy may still exist.

    Examples
    --------
    >>> import gmlib as gm
    >>> try:
    ...     gm.solve(gm.examples.paper(), solver_options={"max_iter": 2})
    ... except gm.SolverError as error:
    ...     print(error)
    CLARABEL stopped short of the optimum (MaxIterations)
    """
