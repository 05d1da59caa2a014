import os
import threading

import numpy as np
import pytest
import scipy.optimize

from torchdemand.analysis import discrete


def test_what_another_thread_prints_during_a_solve_is_kept(monkeypatch, capfd):
    milp = scipy.optimize.milp

    def beside_a_printing_thread(*args, **options):
        thread = threading.Thread(target=os.write, args=(1, b"from another thread"))
        thread.start()
        thread.join()
        return milp(*args, **options)

    monkeypatch.setattr(scipy.optimize, "milp", beside_a_printing_thread)
    program = discrete.MixedIntegerProgram(np.ones(2, bool))
    program.constrain([[1, 1]], upper=1)
    assert program.maximize(np.array([1.0, 2.0])).tolist() == [0, 1]
    assert "from another thread" in capfd.readouterr().out


def test_a_program_that_is_too_hard_ends_with_an_error(monkeypatch):
    """This market split problem takes a vast number of nodes to solve."""
    monkeypatch.setattr(discrete, "_NODE_LIMITS", (1, 5))
    rows = np.random.default_rng(0).integers(100, size=(6, 50))
    program = discrete.MixedIntegerProgram(np.ones(50, bool))
    program.constrain(rows, rows.sum(1) // 2, rows.sum(1) // 2)
    with pytest.raises(ValueError, match="Loosen or drop a rule"):
        program.maximize(np.ones(50))
