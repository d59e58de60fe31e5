"""Each term of the default's band, on a case that needs it, and the fallbacks."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import qiskit_csst as csst
from benchmarks import band_sweep
from qiskit_csst.planning.slices import choose_slices
from qiskit_csst.reconstruction import baselines
from qiskit_csst.reconstruction.blend import Blend, Share
from qiskit_csst.reconstruction.choice import Candidate, _blend
from qiskit_csst.reconstruction.joint.calibration import Prediction, calibrate
from qiskit_csst.reconstruction.joint.modes import Features
from qiskit_csst.reconstruction.joint.posterior import Posterior
from qiskit_csst.reconstruction.joint.smooth import Smooth
from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.straight import StraightLines


def quietly(estimates, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csst.CsstWarning)
        return csst.reconstruct(estimates, **options)


def rms(table):
    return np.sqrt(np.mean(np.square(table)))


def covered(signals, truth):
    return np.abs(signals.values - truth) <= 1.96 * signals.stderr


def frequencies(chances, shots, slices, rng, **options):
    """Counted frequencies, with the usual bars, which are smallest where the count is lowest."""
    values = rng.binomial(shots, chances[:, slices]) / shots
    stderr = np.sqrt(values * (1 - values) / shots)
    return csst.Estimates(
        values, stderr, times=np.arange(chances.shape[1]), slices=slices, **options
    )


def test_a_small_sweep_covers_or_warns():
    cases = {(5, k): band_sweep.draw_case([5, k], max_slices=16) for k in range(10)}
    outcomes = [band_sweep.run_case(case, list(seed), 1) for seed, case in cases.items()]
    # One run of one series has a few independent errors, so its coverage scatters by about 0.1.
    assert np.mean([one.coverage for one in outcomes]) > 0.95 - 2 * 0.1 / np.sqrt(10)
    assert 1 / 1.5 < np.median([one.width for one in outcomes]) < 2


@pytest.mark.parametrize("method", ["auto", "qcbp"])
def test_bars_that_follow_the_estimate_do_not_bias_the_curve(rng, method):
    counted = frequencies(np.full((30, 60), 0.04), 100, np.arange(60), rng)
    true_bars = replace(counted, stderr=np.sqrt(0.04 * 0.96 / 100))
    ours, told = (quietly(one, method=method).values.mean() for one in (counted, true_bars))
    # Weighting by the stated bars would lower the mean by about 1 / shots.
    assert abs(ours - told) < 0.2 / 100


def test_bars_in_proportion_to_the_estimate_do_not_shrink_the_curve(ringing, measure, rng):
    truth = ringing(40, fastest=30)
    exact = measure(truth, noise=0.0)
    values = exact.values * rng.poisson(8, exact.values.shape) / 8
    values += 0.01 * rng.normal(size=values.shape)
    stderr = np.hypot(values / 8**0.5, 0.01)
    signals = quietly(replace(exact, values=values, stderr=stderr))
    # Weighting by those bars would lose about 2 / 8 of the signal.
    assert (signals.values * truth).sum() / (truth**2).sum() == pytest.approx(1, abs=0.06)
    assert covered(signals, truth).mean() > 0.9


def test_the_band_follows_noise_that_varies_with_the_signal(rng):
    phases = rng.uniform(0, 6, (40, 1))
    truth = 0.5 + 0.499 * np.cos(np.linspace(0, 9, 120) + phases)
    truth[10:] = 0.5 + (truth[10:] - 0.5) / 10
    truth[:10] = truth[:10] ** 3
    signals = csst.reconstruct(frequencies(truth, 400, np.arange(120), rng))
    noisy, quiet = np.abs(truth[:10] - 0.5) < 0.2, truth[:10] < 0.01
    assert covered(signals, truth)[:10][noisy].mean() > 0.88
    assert np.median(signals.stderr[:10][noisy]) > np.median(signals.stderr[:10][quiet])


def test_curves_keep_to_their_bounds(rng):
    truth = np.maximum(np.cos(np.linspace(0, 12, 100)), 0)[None] ** 4
    slices = choose_slices(100, 40, "spread", rng)
    signals = quietly(frequencies(truth, 200, slices, rng, bounds=(0, 1)))
    assert 0 <= signals.values.min() <= signals.values.max() <= 1
    assert covered(signals, truth).mean() > 0.85


def test_a_pauli_is_bounded_by_its_name_only_if_its_values_agree():
    estimates = csst.Estimates(
        [[0.2, 1.01], [0.2, 3], [0.2, 1]],
        0.02,
        times=[0, 1],
        slices=[0, 1],
        labels=["ZI", "X", "energy"],
    )
    np.testing.assert_array_equal(estimates.bounds[:, 1], [1, np.inf, np.inf])
    with pytest.raises(ValueError, match="least, greatest"):
        csst.Estimates([1], 0.1, times=[0], slices=[0], bounds=(1, 0))


def test_a_line_too_faint_to_find_is_in_the_band(rng):
    times, inside = np.linspace(0, 1, 40), []
    for _ in range(8):
        truth = np.cos(3 * times) + 0.08 * np.cos(rng.uniform(40, 110) * times + rng.uniform(0, 6))
        estimates = csst.Estimates(
            truth + 0.1 * rng.normal(size=40), 0.1, times=times, slices=np.arange(40)
        )
        inside.append(covered(quietly(estimates), truth).mean())
    assert np.mean(inside) > 0.85


def among_many_that_vanish(truth, rng, length):
    """Return the errors of the posterior, over its band, for `truth` among 3000 series of zero."""
    times, weights = np.linspace(0, 1, truth.shape[1]), np.ones(truth.shape[1])
    scores = np.vstack([truth, np.zeros((3000, len(times)))])
    scores += rng.normal(size=scores.shape)
    features = Features.of(Smooth(np.inf, length), times, weights, 10)
    fit = Posterior([features], scores, weights, times, np.zeros(len(scores), bool))
    values, variance = fit.at(np.arange(len(truth)), times)
    return (values - truth) / np.sqrt(variance)


def test_faint_series_among_many_that_vanish_are_covered(rng):
    # A variance of √(2 / slices) times the noise's is one standard deviation from being seen.
    truth = np.sqrt(2 * np.sqrt(2 / 64)) * np.cos(
        rng.uniform(10, 60, (60, 1)) * np.linspace(0, 1, 64) + 1
    )
    assert (np.abs(among_many_that_vanish(truth, rng, 0.01)) < 1.96).mean() > 0.9


def test_small_offsets_among_many_that_vanish_are_covered(rng):
    # Offsets of three standard errors are mostly shrunk away. A line through the middle adds no
    # doubt there.
    errors = among_many_that_vanish(np.full((20, 64), 3 / 8), rng, 100)
    assert rms(errors[:, 32]) < 1.3


def test_the_band_is_inflated_as_far_as_held_out_errors_show(rng):
    ones, grid = np.ones((40, 50)), np.arange(50.0)
    samples = Samples(0.01 * rng.normal(size=ones.shape), 0.01 * ones, np.arange(50), grid)
    honest = Prediction(3 * rng.normal(size=ones.shape), ones, 0 * ones, None)
    lines, rows = StraightLines(samples), np.arange(40)
    _, variance = calibrate(lines, samples, 1e-4 * ones, honest, honest).at(rows, grid)
    assert np.median(variance) == pytest.approx(9 * 1e-4, rel=0.25)


def test_series_that_share_their_noise_gain_nothing_by_pooling(ringing, measure):
    truth = ringing(8, 60, 2, 15)
    once = measure(truth, 14)
    single, repeated = quietly(once), quietly(once.select(list(range(8)) * 6))
    assert 0.75 < rms(repeated.stderr) / rms(single.stderr) < 1.33


def test_a_random_walk_is_no_worse_than_straight_lines_and_is_covered(rng):
    truth = np.cumsum(rng.normal(size=(20, 100)), axis=1)
    slices = choose_slices(100, 25, "spread", rng)
    estimates = csst.Estimates(truth[:, slices], 0.01, times=np.arange(100), slices=slices)
    signals, lines = quietly(estimates), baselines.straight_lines(Samples.of(estimates))
    assert rms(signals.values - truth) < 1.05 * rms(lines - truth)
    assert covered(signals, truth).mean() > 0.9

    values, variance = StraightLines(Samples.of(estimates)).at(np.arange(20), estimates.times)
    np.testing.assert_allclose(values, lines)
    np.testing.assert_allclose(variance[:, slices], 1e-4)
    assert ((values - truth) ** 2 < 3.84 * variance).mean() > 0.9


def test_straight_lines_cover_white_noise_and_a_long_gap(rng):
    white, walk = rng.normal(size=(30, 200)), np.cumsum(rng.normal(size=(30, 200)), axis=1)
    for truth, slices in [(white, np.arange(0, 200, 4)), (walk, np.r_[0:70, 130:200])]:
        samples = Samples(
            truth[:, slices], np.full((30, len(slices)), 0.01), slices, np.arange(200.0)
        )
        values, variance = StraightLines(samples).at(np.arange(30), samples.grid)
        assert np.delete((values - truth) ** 2 < 3.84 * variance, slices, axis=1).mean() > 0.88


def test_every_time_of_an_incompressible_series_comes_back_as_measured(rng):
    values = np.cos(np.arange(40) / 5) + 0.5 * rng.normal(size=(5, 40))
    with pytest.warns(csst.CsstWarning, match="Every time of the grid was measured") as caught:
        signals = csst.reconstruct(
            csst.Estimates(values, 0.01, times=np.arange(40), slices=np.arange(40))
        )
    assert rms(signals.values - values) < 0.01 and "more slices" not in str(caught[0].message)


def test_a_blend_covers_the_disagreement_of_its_parts():
    def level(value):
        return StraightLines(
            Samples(np.full((1, 4), value), np.full((1, 4), 0.1), np.arange(4), np.arange(4.0))
        )

    blend = Blend(
        [Share(level(v), np.arange(1), np.array([w])) for v, w in [(0.0, 0.25), (4.0, 0.75)]]
    )
    np.testing.assert_allclose(np.ravel(blend.at(np.arange(1), np.zeros(1))), [3, 0.01 + 3])


def test_worst_case_after_a_truncated_mean_takes_the_simultaneous_bound():
    source = csst.lindblad("X", "0")
    shadows = csst.run(csst.plan(source, np.linspace(0, 2, 30), num_settings=3000, seed=1), seed=1)
    each, together = (
        quietly(
            csst.estimate(shadows, ["Z", "Y"], estimator=estimator),
            method="qcbp",
            radius="worst_case",
        )
        for estimator in ("truncated", csst.Truncated(simultaneous=True))
    )
    # The wider radius shrinks the curve further than the bound for one estimate would.
    radius = rms(each.values - each.estimates.values)
    assert radius > 1.25 * each.estimates.half_width.mean()
    assert radius == pytest.approx(rms(together.values - together.estimates.values), rel=0.15)


@pytest.mark.parametrize("trusted", [False, True])
def test_scatter_widens_the_band_everywhere_unless_the_bars_were_counted(rng, trusted):
    ones, grid = np.ones((40, 50)), np.arange(50.0)
    truth = rng.normal(size=ones.shape)
    samples = Samples(truth + 0.01 * rng.normal(size=ones.shape), 0.01 * ones, np.arange(50), grid)
    level = StraightLines(replace(samples, values=0 * ones))
    found = Prediction(0 * ones, 1e-4 * ones, ones, None)
    curves = calibrate(level, replace(samples, trusted=trusted), 1e-4 * ones, found, found)
    values, variance = curves.at(np.arange(40), np.arange(0, 49.5, 0.5))
    assert rms(values[:, ::2] - truth) < 0.011
    np.testing.assert_allclose(np.median(variance[:, 1::2]), 1, rtol=0.2)
    np.testing.assert_allclose(np.median(variance[:, ::2]), 1e-4 if trusted else 1, rtol=0.2)


def test_a_curve_through_samples_with_no_bars_is_not_called_exact(rng):
    truth = np.cumsum(rng.normal(size=(20, 100)), axis=1)
    slices = choose_slices(100, 25, "spread", rng)
    values = truth[:, slices] + 0.3 * rng.normal(size=(20, 25))
    signals = quietly(csst.Estimates(values, 0, times=np.arange(100), slices=slices))
    assert covered(signals, truth)[:, slices].mean() > 0.9
    lines = StraightLines(Samples.of(signals.estimates))
    blend, _ = _blend(lines.samples, [Candidate("linear", lines, np.arange(20))], np.full(20, 0.09))
    np.testing.assert_allclose(blend.at(np.arange(20), 1.0 * slices)[1], 0.09)
