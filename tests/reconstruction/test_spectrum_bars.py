"""The error bars of frequencies and decay rates, against the real errors over many draws."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.optimize import curve_fit
from scipy.stats import binom

import qiskit_csst as csst
from qiskit_csst.reconstruction.spectra.spectrum import find_spectrum
from qiskit_csst.records.estimates import with_errors
from qiskit_csst.uncertainty.errors import Errors, Part
from qiskit_csst.uncertainty.patterns import Independent, Together

TIMES = np.linspace(0, 10, 41)
ALL = np.arange(41)
LINE = np.exp(-0.1 * TIMES) * np.cos(2 * TIMES + 1)


def given(values, stderr, **options):
    return csst.Estimates(values, stderr, times=TIMES, slices=ALL, **options)


def lines_in(estimates, fitted=None):
    fitted = estimates.values if fitted is None else fitted
    return find_spectrum(estimates, fitted, np.zeros(len(estimates), bool), 1)


def check(spectra, frequency, decay=None, narrowest=0.5):
    """Fail unless the bars cover as 95% would 999 times in 1000, and are not needlessly wide."""
    scores = [(s.frequencies[0] - frequency) / s.frequency_stderr[0] for s in spectra]
    if decay is not None:
        scores += [(s.decay_rates[0] - decay) / s.decay_stderr[0] for s in spectra]
    assert (np.abs(scores) > 1.96).sum() <= binom.isf(0.001, len(scores), 0.05)
    assert np.sqrt(np.mean(np.square(scores))) >= narrowest


def test_series_that_share_their_shots():
    def source(time):
        circuit = QuantumCircuit(6)
        circuit.ry(2.1 * time, 0)
        circuit.cx(0, range(1, 6))
        return circuit

    labels = ["I" * qubit + "Z" + "I" * (5 - qubit) for qubit in range(6)]
    experiment = csst.plan(
        source, TIMES[:21], ensemble=csst.DirectEnsemble(labels), seed=1, num_settings=200
    )
    estimates = csst.estimate(csst.run(experiment, seed=1), labels)
    six, one = lines_in(estimates), lines_in(estimates.select([0]))
    # The six are copies of each other, so they know what one knows.
    assert six.frequency_stderr == pytest.approx(one.frequency_stderr, rel=0.15)
    check([six], 2.1, narrowest=0)


@pytest.mark.parametrize("stated", [True, False])
def test_correlated_series(rng, stated):
    options = {"correlation": np.ones((12, 12))} if stated else {}
    tables = LINE + 0.05 * rng.normal(size=(15, 1, 41)) * np.ones((12, 1))
    check([lines_in(given(table, 0.05, **options)) for table in tables], 2, 0.1)


def test_stated_correlations_count_although_the_scatter_is_small(rng):
    values = LINE + 0.005 * rng.normal(size=(9, 41))
    apart, together = (
        lines_in(given(values, 0.05, correlation=matrix)) for matrix in (np.eye(9), np.ones((9, 9)))
    )
    assert together.frequency_stderr / apart.frequency_stderr == pytest.approx([3], rel=0.05)
    # The Cramér-Rao bound, from the model's own Jacobian.
    turns = np.exp((2j - 0.1) * TIMES + 1j)
    jacobian = np.array([TIMES**0, turns.real, turns.imag, TIMES * turns.imag, TIMES * turns.real])
    bounds = 0.05 * np.sqrt(np.linalg.inv(jacobian @ jacobian.T).diagonal()[3:])
    assert np.append(together.frequency_stderr, together.decay_stderr) == pytest.approx(
        bounds, rel=0.05
    )


def test_scatter_beyond_the_bars_with_few_slices(rng):
    slices = np.arange(0, 41, 4)
    tables = LINE[slices] + 0.003 * rng.normal(size=(25, 11))
    spectra = [lines_in(csst.Estimates(table, 0, times=TIMES, slices=slices)) for table in tables]
    check(spectra, 2, 0.1)

    def model(time, frequency, decay, amplitude, phase, offset):
        return offset + amplitude * np.exp(-decay * time) * np.cos(frequency * time + phase)

    for table, spectrum in zip(tables, spectra, strict=True):
        _, covariance = curve_fit(model, TIMES[slices], table, [2, 0.1, 1, 1, 0])
        assert spectrum.frequency_stderr[0] > covariance[0, 0] ** 0.5


def test_an_error_that_the_slices_share(rng):
    # A drift in gain passes for a change of decay rate, and leaves no scatter.
    drift = 0.01 * TIMES * LINE[None]
    noise = Part(np.full((1, 41), 0.002**2), Independent(1))
    errors = Errors((noise, Part(drift**2, Together(np.sign(drift)), shared=1.0)))
    spectrum = lines_in(
        with_errors(LINE + drift / 10, errors, times=TIMES, slices=ALL, labels=["A"])
    )
    assert spectrum.decay_stderr == pytest.approx([0.01], rel=0.1)


def test_bars_that_follow_the_estimate_do_not_bias_the_amplitude(rng):
    shots, times = 12, np.linspace(0, 40, 300)
    values = 2 * rng.binomial(shots, (1 + 0.8 * np.cos(2 * times)) / 2, (4, 300)) / shots - 1
    stderr = np.sqrt((1 - values**2) / shots)
    spectrum = lines_in(csst.Estimates(values, stderr, times=times, slices=np.arange(300)))
    # The mean has a standard error of 0.02, and weighting by the bars would add over 0.1.
    assert spectrum.amplitudes.mean() == pytest.approx(0.8, abs=0.06)


def test_series_with_gaps_are_no_more_precise_than_their_data(rng):
    def bar(missing):
        values = np.tile(LINE, (200, 1))
        return lines_in(given(np.where(missing, np.nan, values), 0.05), values).decay_stderr[0]

    assert bar(rng.random((200, 41)).argsort() < 8) / bar(False) == pytest.approx(
        (41 / 33) ** 0.5, rel=0.05
    )


@pytest.mark.parametrize(
    ("edge", "distance"), [(0, 0.06), (0, 0.15), (4 * np.pi, -0.02), (4 * np.pi, -0.1)]
)
def test_lines_near_an_edge(rng, edge, distance):
    tables = np.cos((edge + distance) * TIMES) + 0.01 * rng.normal(size=(3, 41))
    spectra = [lines_in(given(table, 0.01)) for table in tables]
    check(spectra, edge + distance, narrowest=0)
    assert max(spectrum.frequency_stderr[0] for spectrum in spectra) < spectra[0].resolution / 4


def test_a_pure_decay_of_many_series_may_still_be_a_slow_line(rng):
    values = np.exp(-0.3 * TIMES) * np.cos(0.02 * TIMES) + 0.05 * rng.normal(size=(30, 41))
    spectrum = lines_in(given(values, 0.05))
    assert spectrum.frequencies[0] == 0 and 0.02 < 1.96 * spectrum.frequency_stderr[0] < 0.3
