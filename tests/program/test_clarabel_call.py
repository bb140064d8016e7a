import signal

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import gmlib as gm
from gmlib.program import clarabel_call


def test_packed_cones_have_the_eigenvalues_of_the_symmetric_parts():
    matrices, t = np.random.default_rng(0).normal(size=(3, 4, 4)), cp.Variable(3)
    flat = np.kron(np.eye(3), np.eye(4).reshape(-1, 1)) @ t - matrices.ravel()
    rule = clarabel_call.packed(cp.PSD(cp.reshape(flat, (3, 4, 4), order="C")))
    assert not isinstance(rule, cp.PSD)
    cp.Problem(cp.Minimize(cp.sum(t)), [rule]).solve("CLARABEL")
    assert t.value == pytest.approx(np.linalg.eigvalsh(matrices + matrices.mT)[:, -1] / 2, abs=1e-6)


def test_ctrl_c_ends_the_solver_at_its_next_iteration(monkeypatch):
    make, iterations = clarabel.DefaultSolver, []

    class Interrupted:
        def __init__(self, *arguments):
            self.solver = make(*arguments)
            self.solve = self.solver.solve

        def set_termination_callback(self, callback):
            def counting(info):
                iterations.append(info)
                if len(iterations) == 3:
                    signal.raise_signal(signal.SIGINT)
                return callback(info)

            self.solver.set_termination_callback(counting)

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gm.solve(gm.examples.paper())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(iterations) == 3
