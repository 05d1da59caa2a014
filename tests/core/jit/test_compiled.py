import numba
import numpy as np
import pytest

from torchdemand.core.jit import elementary
from torchdemand.core.jit.algebra import factor
from torchdemand.core.jit.compiled import compiled, on_first_compile
from torchdemand.core.jit.lanes import LANES, together


def each(function, x):
    call = numba.njit(lambda value: function(value))
    return np.array([call(value) for value in x])


def test_exp_and_log_are_right_to_rounding_over_their_whole_range():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-690, 690, 2000), rng.normal(0, 1, 2000), [0.0]])
    assert (abs(each(elementary.exp, x) / np.exp(x) - 1) < 5e-16 * (2 + abs(x))).all()
    np.testing.assert_allclose(each(elementary.log, np.exp(x)), np.log(np.exp(x)), rtol=1e-15)


@pytest.mark.parametrize("function", [elementary.exp, elementary.log])
def test_nan_is_passed_on(function):
    assert np.isnan(each(function, [np.nan]))


@pytest.mark.parametrize("size", [1, 4, 11])
def test_lanes_factor_as_separate_matrices_do(size):
    roots = np.random.default_rng(0).normal(size=(LANES, size, 2 * size))
    matrices = roots @ roots.transpose(0, 2, 1)
    a, log_det = matrices.transpose(1, 2, 0).copy(), np.zeros((1, LANES))
    in_lanes(a, log_det)
    expected = np.linalg.cholesky(matrices).transpose(0, 2, 1)
    np.testing.assert_allclose(np.triu(a.transpose(2, 0, 1)), expected, atol=1e-12)
    np.testing.assert_allclose(-2 * log_det[0], np.linalg.slogdet(matrices)[1])


def test_compiling_is_announced_once_and_only_when_the_cache_lacks_our_code(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def announcements(wrap):
        def double(x):
            return 2 * x

        said, double = [], wrap(double)
        with on_first_compile(lambda: said.append(True)):
            assert (double(1), double(1.5)) == (2, 3)
        return len(said)

    assert [announcements(wrap) for wrap in (compiled, compiled, numba.njit)] == [1, 0, 0]


@numba.njit
def in_lanes(a, log_det):
    together(log_det)[0] = factor(together(a), len(a))
