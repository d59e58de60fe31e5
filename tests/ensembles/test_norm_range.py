import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_csst as csst

LOCAL = csst.LocalEnsemble()


def two_strings(weight, size=1.0):
    """No setting measures both, so the norm is 2 · size² · 3^weight."""
    return SparsePauliOp(["Z" * weight, "X" * weight], [size, size])


@pytest.mark.parametrize(
    "observable",
    ["Z" * 700, two_strings(700), two_strings(1200), two_strings(2, 1e200), two_strings(600, 1e20)],
    ids=range(5),
)
def test_norms_beyond_a_float_are_infinite(observable):
    assert LOCAL.shadow_norm(observable) == np.inf


@pytest.mark.parametrize(("weight", "size"), [(620, 1), (600, 1e-200), (2, 1e150), (2, 1e-150)])
def test_extreme_norms_that_fit_are_right(weight, size):
    one = size * 3.0**weight * size
    assert LOCAL.shadow_norm(two_strings(weight, size)) == pytest.approx(2 * one, 1e-9, 0)
    assert LOCAL.shadow_norm(two_strings(weight, size)[0]) == pytest.approx(one, 1e-9, 0)


@pytest.mark.parametrize("ensemble", [LOCAL, csst.GlobalEnsemble()], ids=str)
def test_only_a_constant_has_norm_zero(ensemble):
    assert ensemble.shadow_norm("II") == 0
    for observable in (two_strings(2, 1e-200), two_strings(2, 1e-200)[0], two_strings(20, 1e-320)):
        assert 0 < ensemble.shadow_norm(observable) < 1e-300


def test_no_bound_is_certified_from_an_infinite_norm():
    shadows = csst.Shadows.from_arrays(np.full((5, 700), 2), np.zeros((5, 700)))
    with pytest.raises(ValueError, match=r"shadow norm must be below.*is inf"):
        csst.estimate(shadows, {"sum": two_strings(700)}, estimator="truncated")


def test_budgets_at_the_ends_of_the_range():
    options = {"precision": 0.1, "ensembles": ["direct", "local_pauli"]}
    assert list(csst.budget(two_strings(700), **options).left_out) == ["local_pauli"]
    assert csst.budget(two_strings(2, 1e-320), **options).best.num_shots == 2
    with pytest.raises(ValueError, match="between 1e-100 and 1e100"):
        csst.budget("ZZ", failure_probability=1e-320, **options)
    with pytest.raises(ValueError, match="between 1e-100 and 1e100"):
        csst.Frontier(precision=1e-200)
