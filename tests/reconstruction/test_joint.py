import numpy as np
import pytest

import qiskit_csst as csst
from qiskit_csst.reconstruction.joint import modes, structure


def rmse(signals, truth, rows=slice(None)):
    return np.sqrt(((signals.values - truth)[rows] ** 2).mean())


def coverage(signals, truth):
    return (np.abs(signals.values - truth) < 1.96 * signals.stderr).mean()


def limit(noise, num_lines=4, num_slices=64):
    """The RMSE of least squares told the true lines: two numbers for each, and an offset."""
    return noise * np.sqrt((2 * num_lines + 1) / num_slices)


def test_many_series_approach_least_squares_told_the_lines(ringing, measure):
    truth = ringing(60)
    signals = csst.reconstruct(measure(truth))
    assert signals.method == "joint"
    assert rmse(signals, truth) < 1.3 * limit(0.03)
    assert coverage(signals, truth) > 0.9
    assert np.sqrt((signals.stderr**2).mean()) < 2 * rmse(signals, truth)


def test_one_series_beats_qcbp(ringing, measure):
    truth = ringing(1)
    estimates = measure(truth, 80)
    signals = csst.reconstruct(estimates)
    assert rmse(signals, truth) < 0.7 * rmse(csst.reconstruct(estimates, method="qcbp"), truth)
    assert coverage(signals, truth) > 0.85


def test_series_equal_by_symmetry_are_pooled(ringing, measure, rng):
    truth = np.repeat(ringing(30, num_lines=10), 8, axis=0) * rng.choice([-1, 0.5, 1], (240, 1))
    signals = csst.reconstruct(measure(truth))
    # Eight copies share 21 numbers, and each needs a scale and an offset of its own.
    assert rmse(signals, truth) < 1.4 * 0.03 * np.sqrt((21 / 8 + 2) / 64) < limit(0.03, 10)
    assert coverage(signals, truth) > 0.9


def test_pooling_keeps_a_small_difference(ringing, measure):
    first, difference = np.split(ringing(60), 2)
    truth = np.concatenate([first, first + 0.15 * difference])
    values = csst.reconstruct(measure(truth)).values
    found = values[30:] - values[:30]
    assert (found * difference).sum() / (difference**2).sum() == pytest.approx(0.15, rel=0.2)


def test_one_estimate_listed_many_times_gains_no_false_precision(ringing, measure):
    truth = ringing(30)
    once = measure(truth)
    repeated = csst.reconstruct(once.select(list(range(30)) * 8))
    assert coverage(repeated, np.tile(truth, (8, 1))) > 0.9


def test_exact_samples_give_an_exact_curve(ringing, measure):
    truth = ringing(3, num_lines=2)
    assert rmse(csst.reconstruct(measure(truth, 50, 0.0)), truth) < 1e-4


@pytest.mark.parametrize("claimed", [0.0, 0.006])
def test_scatter_beyond_the_bars_is_learned(ringing, measure, claimed):
    truth = ringing(40)
    signals = csst.reconstruct(measure(truth, stderr=claimed))
    assert rmse(signals, truth) < 1.5 * limit(0.03)
    assert coverage(signals, truth) > 0.95


def test_precise_samples_count_for_more(ringing, measure, rng):
    truth, noise = ringing(40), rng.choice([0.01, 0.3], (40, 64))
    signals = csst.reconstruct(measure(truth, noise=noise))
    assert rmse(signals, truth) < 2 * limit(0.01, num_slices=32)
    assert coverage(signals, truth) > 0.9


@pytest.mark.parametrize("num_series", [40, 150])
def test_scattered_missing_estimates(ringing, measure, rng, num_series):
    truth = ringing(num_series)
    signals = csst.reconstruct(measure(truth, missing=rng.random((num_series, 64)) < 0.1))
    assert rmse(signals, truth) < 1.4 * limit(0.03, num_slices=58)


def test_a_series_that_stops_early_is_continued_from_the_others(ringing, measure):
    truth, missing = ringing(40), np.zeros((40, 64), dtype=bool)
    missing[0, 40:] = True
    signals = csst.reconstruct(measure(truth, missing=missing))
    assert rmse(signals, truth, 0) < 0.04
    assert signals.stderr[0, -40:].mean() > 1.3 * signals.stderr[1:, -40:].mean()


def test_constants_and_offsets_do_not_inherit_the_others_wiggles(ringing, measure):
    truth = np.concatenate([ringing(30) + 100, np.full((10, 240), 0.7)])
    signals = csst.reconstruct(measure(truth))
    assert rmse(signals, truth, slice(30)) < 1.3 * limit(0.03)
    assert rmse(signals, truth, slice(30, None)) < 2 * limit(0.03, 0)


def test_a_series_unlike_the_rest_is_fitted_apart(ringing, measure):
    truth = np.concatenate([ringing(60), [0.3 * np.cos(2.3 * np.arange(240))]])
    assert rmse(csst.reconstruct(measure(truth)), truth, -1) < 0.02


def test_auto_takes_qcbp_when_nothing_is_shared(measure, rng):
    truth = np.cos(np.pi * np.outer(rng.permutation(240)[:60], np.arange(240) + 0.5) / 240)
    signals = csst.reconstruct(measure(truth, 40))
    assert signals.method == "qcbp" and rmse(signals, truth) < 0.08


def test_learning_from_a_subset_still_uses_every_slice(ringing, measure, monkeypatch):
    for name, size in [("LEARNING_SERIES", 25), ("LEARNING_SLICES", 50), ("_DRAFT_SLICES", 40)]:
        monkeypatch.setattr(structure, name, size)
    monkeypatch.setattr(modes, "MAX_RANK", 70)
    truth = ringing(50)
    assert rmse(csst.reconstruct(measure(truth, 200)), truth) < limit(0.03, num_slices=70)


@pytest.mark.parametrize("stated", [0.05, 0.005, 0])
def test_one_line_at_any_frequency_whatever_its_stated_bars(stated):
    times, errors, scores = np.linspace(0, 1, 100), [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        truth = np.cos(rng.uniform(10, 40) * times + rng.uniform(0, 6))
        slices = np.sort(rng.choice(100, 40, replace=False))
        values = truth[slices] + rng.normal(0, 0.05, 40)
        estimates = csst.Estimates(values, stated, times=times, slices=slices)
        signals = csst.reconstruct(estimates, method="joint")
        errors.append(signals.values - truth)
        scores.append(errors[-1] / signals.stderr)
    assert np.sqrt(np.mean(np.square(errors))) < 0.05
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.3
