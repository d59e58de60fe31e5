"""QCBP and the LASSO on slices that do not see the whole grid."""

import numpy as np
import pytest

import qiskit_csst as csst
from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.sparse.fitting import fit_lasso, fit_qcbp

TIMES = np.linspace(0, 10, 101)
NEARLY = np.linspace(0, 100, 30).round().astype(int)
PATTERNS = {
    "every third": np.arange(0, 101, 3),
    "at an offset": np.arange(3, 100, 4),
    "with the last": np.append(np.arange(0, 100, 3), 100),
    "rounded": NEARLY,
    "rounded, slipping once": np.linspace(0, 100, 50).round().astype(int),
    "rounded, dense": np.linspace(0, 100, 68).round().astype(int),
    "slipping": np.r_[0:50:2, 51:101:2],
    "with strays": np.union1d(np.arange(0, 101, 4), [13, 58]),
    "with gaps": np.delete(np.arange(0, 101, 3), [4, 11, 12, 25]),
    "part of a lattice": np.sort(np.random.default_rng(0).choice(51, 32, replace=False)) * 2,
}


def cosine(rng, slices, times=TIMES, frequency=2):
    values = np.cos(frequency * times[slices]) + 0.01 * rng.normal(size=len(slices))
    return csst.Estimates(values, 0.01, times=times, slices=slices)


def check(curves, times, frequency=2, limit=0.03):
    rows = np.arange(len(curves.held_out))
    values, variance = curves.at(rows, times)
    squares = (values - np.cos(frequency * times)) ** 2
    assert squares.mean(axis=1).max() < limit**2 and variance.mean() < (2 * limit) ** 2
    assert (squares < 1.96**2 * variance).mean() > 0.85


@pytest.mark.parametrize(("fit", "basis"), [(fit_qcbp, "dft"), (fit_lasso, "dct")])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_slowest_alias_is_taken_on_the_grid_and_off_it(rng, pattern, fit, basis):
    curves = fit(Samples.of(cosine(rng, PATTERNS[pattern])), basis, "auto")
    check(curves, TIMES)
    check(curves, TIMES[1:] - 0.037)


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_every_third_time_from_end_to_end(rng, solver):
    signals = csst.reconstruct(cosine(rng, PATTERNS["every third"]), method="qcbp", solver=solver)
    assert np.std(signals.values - np.cos(2 * TIMES)) < 0.03 and signals.cv_error[0] < 0.04


@pytest.mark.parametrize("frequency", [11, 14, 20])
def test_nearly_strided_slices_overrule_a_slow_alias_that_does_not_fit(rng, frequency):
    samples = Samples.of(cosine(rng, NEARLY, frequency=frequency))
    values, variance = fit_qcbp(samples, "dct", "auto").at(np.array([0]), TIMES)
    squares = (values - np.cos(frequency * TIMES)) ** 2
    # The slow alias would be off by 1 in the mean square.
    assert squares.mean() < 0.4 and (squares < 1.96**2 * variance).mean() > 0.85


def test_series_on_lattices_of_their_own_are_not_fooled_by_the_full_table(rng):
    values = np.cos(2 * TIMES) + 0.01 * rng.normal(size=(5, 101))
    values[np.arange(101) % 5 != np.arange(5)[:, None]] = np.nan
    estimates = csst.Estimates(values, 0.01, times=TIMES, slices=np.arange(101))
    check(fit_qcbp(Samples.of(estimates), "dct", "auto"), TIMES)


@pytest.mark.parametrize("basis", ["dct", "dft"])
def test_a_huge_grid_takes_few_waves(rng, basis):
    times = np.linspace(0, 10, 10**5)
    even = np.linspace(0, 10**5 - 1, 50).round().astype(int)
    check(fit_qcbp(Samples.of(cosine(rng, even, times)), basis, "auto"), times)
    # This wave is in both bases, and is four times as fast as the slices' mean Nyquist frequency.
    frequency = 2 * np.pi * 100 / (10**5 * times[1])
    estimates = cosine(rng, rng.choice(10**5, 50, replace=False), times, frequency)
    check(fit_qcbp(Samples.of(estimates), basis, "auto"), times, frequency)


def test_a_hopeless_size_is_refused_at_once(rng):
    estimates = cosine(rng, rng.choice(10**6, 3000, replace=False), np.linspace(0, 10, 10**6))
    with pytest.raises(ValueError, match="would take too long on 3,000 slices"):
        fit_qcbp(Samples.of(estimates), "dct", "auto")
