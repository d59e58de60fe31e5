import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_csst as csst
from qiskit_csst.reconstruction.spectra.spectrum import find_spectrum

TIMES = 0.1 * np.arange(240)


def test_lines_are_recovered_within_their_error_bars(measure, rng):
    frequencies, rates = np.array([0, 1.3, 1.6, 27.0]), np.array([0.3, 0.05, 0, 0.15])
    phasors = rng.uniform(0.2, 0.6, (30, 4)) * np.exp(
        1j * rng.uniform(-3, 3, (30, 4)) * [0, 1, 1, 1]
    )
    truth = 0.25 + (phasors @ np.exp(np.outer(1j * frequencies - rates, TIMES))).real
    spectrum = csst.reconstruct(measure(truth, 90, 0.01)).spectrum()

    assert len(spectrum) == 4 and spectrum.unexplained < 1e-3
    assert (np.abs(spectrum.frequencies - frequencies) <= 4 * spectrum.frequency_stderr).all()
    assert (np.abs(spectrum.decay_rates - rates) <= 4 * spectrum.decay_stderr).all()
    assert spectrum.frequency_stderr[1:].max() < 0.01 * spectrum.resolution
    np.testing.assert_allclose(
        spectrum.amplitudes * np.exp(1j * spectrum.phases), phasors, atol=0.03
    )
    np.testing.assert_allclose(spectrum.offsets, 0.25, atol=0.01)
    assert "4 lines in 30 series" in repr(spectrum)

    figure = spectrum.plot()
    np.testing.assert_array_equal(
        figure.axes[0].collections[-1].get_offsets()[:, 0], spectrum.frequencies
    )
    plt.close(figure)


def test_frequency_error_is_the_cramer_rao_bound(measure):
    signals = csst.reconstruct(measure(0.5 * np.cos(7 * TIMES + 1), 120), method="qcbp")
    bound = 0.03 * np.sqrt(24 / 120) / (0.5 * TIMES[-1])
    assert signals.spectrum().frequency_stderr == pytest.approx([bound], rel=0.2)


def test_peaks_are_the_hamiltonians_gaps():
    hamiltonian = csst.ising([(0, 1)], coupling=0.8, field=[1.0, 0.45])
    source = csst.lindblad(hamiltonian, "r0", [0.07 * csst.ising([(0, 1)], field=0)])
    experiment = csst.plan(source, TIMES, num_slices=70, num_settings=600, seed=1)
    estimates = csst.estimate(csst.run(experiment, seed=1), csst.paulis(2, 2))
    spectrum = csst.reconstruct(estimates).spectrum()
    energies = np.linalg.eigvalsh(hamiltonian.to_matrix())
    gaps = np.unique(np.abs(energies[:, None] - energies).round(9))[1:]
    np.testing.assert_allclose(spectrum.frequencies[spectrum.frequencies > 0.2], gaps, atol=0.02)


def test_noise_has_no_lines_even_if_the_series_share_it(rng):
    slices = np.sort(rng.choice(240, 60, replace=False))
    values = 1 + 0.02 * (rng.normal(size=(100, 60)) + rng.normal(size=60))
    estimates = csst.Estimates(values, 0.02 * np.sqrt(2), times=TIMES, slices=slices)
    spectrum = csst.reconstruct(estimates, method="qcbp").spectrum()
    assert len(spectrum) == 0 and "0 lines" in repr(spectrum)
    plt.close(spectrum.plot())


def test_too_few_lines_warn(ringing, measure):
    signals = csst.reconstruct(measure(ringing(30)))
    with pytest.warns(csst.CsstWarning, match="Raise `max_lines`"):
        assert signals.spectrum(["O1", "O2", "O3"], max_lines=1).amplitudes.shape == (3, 1)


def lines_in(values, stderr, times, slices, **options):
    estimates = csst.Estimates(values, stderr, times=times, slices=slices, **options)
    return find_spectrum(estimates, estimates.values, np.zeros(len(estimates), bool), 60)


def test_every_third_time_gives_the_slowest_alias_and_says_what_is_unseen(rng):
    times, slices = np.linspace(0, 10, 101), np.arange(0, 101, 3)
    values = np.cos(2 * times[slices]) + 0.01 * rng.normal(size=34)
    spectrum = csst.reconstruct(csst.Estimates(values, 0.01, times=times, slices=slices)).spectrum()
    assert spectrum.frequencies == pytest.approx([2], abs=0.005)
    assert spectrum.max_frequency == pytest.approx(np.pi / 0.3)
    assert "cannot see frequencies above 10.472" in repr(spectrum)


@pytest.mark.parametrize("frequencies", [[2], [14], [2, 12]])
def test_nearly_strided_slices_overrule_the_slowest_alias_only_if_it_is_wrong(rng, frequencies):
    times, slices = np.linspace(0, 10, 101), np.union1d(np.arange(0, 101, 4), [13, 58, 75])
    values = np.cos(np.outer(frequencies, times[slices]) + 1).sum(axis=0)
    spectrum = lines_in(values + 0.01 * rng.normal(size=len(slices)), 0.01, times, slices)
    assert spectrum.frequencies == pytest.approx(frequencies, abs=0.01)
    assert spectrum.max_frequency == pytest.approx(7.854 if frequencies == [2] else 31.42, rel=0.01)


def test_series_on_different_lattices_do_not_fill_each_others_gaps(rng):
    values = np.cos(2 * TIMES + rng.uniform(0, 6, (3, 1))) + 0.02 * rng.normal(size=(3, 240))
    values[np.arange(240) % 3 != np.arange(3)[:, None]] = np.nan
    spectrum = lines_in(values, 0.02, TIMES, np.arange(240))
    assert spectrum.frequencies == pytest.approx([2], abs=0.005)
    assert spectrum.max_frequency == pytest.approx(np.pi / 0.3)


@pytest.mark.parametrize(
    ("times", "slices", "poles"),
    [
        (np.geomspace(0.01, 100, 60), np.arange(60), [(0, 0.05), (0, 10)]),
        (np.geomspace(0.01, 100, 60), np.arange(60), [(0.2, 0.01), (3, 0.5)]),
        (np.linspace(0, 10, 10**6), np.arange(50) ** 2 * 400 + 7, [(3, 0), (40, 0.1)]),
        (TIMES, np.arange(101, 240, 2), [(3, 0.05), (np.pi / 0.2, 0.02)]),
    ],
    ids=["two decays", "logarithmic", "huge", "late and at the Nyquist frequency"],
)
def test_lines_are_found_on_any_times(rng, times, slices, poles):
    def series(times, amplitudes, frequencies, rates, phases):
        return amplitudes @ (
            np.exp(-np.outer(rates, times)) * np.cos(np.outer(frequencies, times) + phases)
        )

    frequencies, rates = np.transpose(poles)
    values = series(times[slices], np.ones(2), frequencies, rates, 0.4)
    found = lines_in(values + 0.003 * rng.normal(size=len(slices)), 0.003, times, slices)
    assert len(found) == 2
    assert (np.abs(found.frequencies - frequencies) < 4 * found.frequency_stderr).all()
    assert (np.abs(found.decay_rates - rates) < 4 * found.decay_stderr).all()
    lines = found.amplitudes[0], found.frequencies, found.decay_rates, found.phases.T
    assert found.offsets + series(times[slices] - times[0], *lines) == pytest.approx(
        values, abs=0.01
    )


def test_lines_of_equal_strength_do_not_hide_each_other(rng):
    slices = np.sort(rng.choice(60, 24, replace=False))
    values = np.cos(np.outer([2, 5, 9], TIMES[slices]) + np.arange(3)[:, None]).sum(axis=0)
    spectrum = lines_in(values + 0.02 * rng.normal(size=24), 0.02, TIMES[:60], slices)
    assert spectrum.frequencies == pytest.approx([2, 5, 9], abs=0.03)


def test_an_exact_series_does_not_drown_a_noisy_one(rng):
    values = np.cos(np.outer([2, 5], TIMES)) + [[0], [0.1]] * rng.normal(size=(2, 240))
    spectrum = lines_in(values, [[0], [0.1]], TIMES, np.arange(240))
    assert spectrum.frequencies == pytest.approx([2, 5], abs=0.01)


def test_period_doubling_has_a_real_bar_and_no_warning():
    def steps(count):
        circuit = QuantumCircuit(1)
        circuit.rx(np.pi * count, 0)
        return circuit

    experiment = csst.plan(steps, np.arange(41), num_settings=600, seed=1)
    spectrum = csst.reconstruct(csst.estimate(csst.run(experiment, seed=1), "Z")).spectrum()
    assert spectrum.frequencies == pytest.approx(
        [np.pi]
    ) and spectrum.max_frequency == pytest.approx(np.pi)
    assert 0 < spectrum.frequency_stderr[0] < 0.1 * spectrum.resolution
    assert "not visible" in [text.get_text() for text in spectrum.plot().axes[0].texts]


@pytest.mark.parametrize(("count", "advice"), [(41, "Every time is measured"), (30, "more slices")])
def test_advice_can_be_followed(rng, count, advice):
    with pytest.warns(csst.CsstWarning, match=advice):
        assert not len(lines_in(rng.normal(size=count), 0.01, np.arange(41), np.arange(count)))


@pytest.mark.parametrize("stated", [True, False])
def test_correlated_noise_seldom_makes_a_line(rng, stated):
    # At the nominal rate of 0.1%, two false alarms in 30 have a chance of 0.04%.
    options = {"correlation": 0.5 + 0.5 * np.eye(20)} if stated else {}
    noises = (rng.normal(size=(30, 20, 40)) + rng.normal(size=(30, 1, 40))) / 2**0.5
    found = [len(lines_in(noise, 1, TIMES[:40], np.arange(40), **options)) for noise in noises]
    assert np.count_nonzero(found) < 2
