"""The bands of QCBP and the LASSO, by how often they cover.

Each case has 100 series or more. Even if a series were covered wholly or not at all, a true share
of 95% would then be seen to within 2.2%, so 90% is the line.
"""

import pickle

import numpy as np
import pytest

from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.sparse.fitting import fit_lasso, fit_qcbp

X = np.linspace(0, 1, 90)


def waves(rng, count, fastest, num_lines=2, decay=0.0):
    poles = 1j * rng.uniform(0, fastest, (count, num_lines, 1)) - decay
    phases = np.exp(2j * np.pi * rng.random((count, num_lines, 1)))
    return (phases * np.exp(poles * X)).real.sum(axis=1) / num_lines


def spread(rng, count, start=0, stop=90):
    return np.sort(rng.choice(np.arange(start, stop), count, replace=False))


def fitted(rng, truth, slices, noise=0.05, stated=None, fit=fit_qcbp, basis="dct", trusted=False):
    values = truth[:, slices] + noise * rng.normal(size=(len(truth), len(slices)))
    return fit(
        Samples(values, np.full(values.shape, stated or noise), slices, X, trusted), basis, "auto"
    )


def judged(rng, truth, slices, **options):
    """Return where the band covers, the band, and the errors."""
    values, variance = fitted(rng, truth, slices, **options).at(np.arange(len(truth)), X)
    return np.abs(values - truth) < 1.96 * variance**0.5, variance**0.5, values - truth


@pytest.mark.parametrize(("fit", "basis"), [(fit_qcbp, "dct"), (fit_lasso, "dft")])
@pytest.mark.parametrize("num_slices", [12, 45])
def test_band_covers_and_is_not_much_wider_than_the_errors(rng, num_slices, fit, basis):
    truth = waves(rng, 100, num_slices)
    covered, band, errors = judged(rng, truth, spread(rng, num_slices), fit=fit, basis=basis)
    assert covered.mean() > 0.9
    assert np.median(band.mean(axis=1) / np.sqrt((errors**2).mean(axis=1))) < 1.5


def test_band_widens_in_a_transient_and_only_there(rng):
    truth = waves(rng, 100, 200, decay=15) + 0.2
    covered, band, _ = judged(rng, truth, spread(rng, 60), noise=0.01)
    assert covered[:, :12].mean() > 0.9 and covered[:, 45:].mean() > 0.9
    assert band[:, 60:].mean() < band[:, :12].mean() / 3


@pytest.mark.parametrize("hole", [slice(30, 60), slice(70, 90)], ids=["inside", "at the end"])
def test_band_opens_in_a_gap(rng, hole):
    slices = np.delete(np.arange(90), hole)
    covered, band, _ = judged(rng, waves(rng, 100, 60, 5), slices, noise=0.02)
    assert covered[:, hole].mean() > 0.9
    assert band[:, slices].mean() < 0.04


def test_band_covers_a_step_that_is_continued_wrongly_beyond_the_last_slice(rng):
    truth = X ** rng.uniform(1, 3, (100, 1))
    covered, _, _ = judged(rng, truth, np.arange(70), noise=0.01)
    assert covered[:, 70:].mean() > 0.9


@pytest.mark.parametrize("stated", [0.02, 0.02 / 1.5])
def test_band_of_an_incompressible_series_closes_at_trusted_slices(rng, stated):
    slices = spread(rng, 45)
    covered, band, _ = judged(
        rng, rng.normal(size=(100, 90)), slices, noise=0.02, stated=stated, trusted=True
    )
    assert covered[:, slices].mean() > 0.9 and np.delete(covered, slices, axis=1).mean() > 0.9
    assert band[:, slices].mean() < 0.05


def test_band_covers_a_signal_that_is_lost_in_the_noise(rng):
    truth = 0.05 * 0.4 * rng.choice([-1, 1], (300, 1)) * np.ones(90)
    assert judged(rng, truth, spread(rng, 40))[0].mean() > 0.9


def test_band_counts_the_noise_in_the_fit_when_the_bars_are_too_large(rng):
    covered, _, _ = judged(
        rng, waves(rng, 100, 40), np.arange(90), noise=0.02, stated=0.05, fit=fit_lasso
    )
    assert covered.mean() > 0.9


def averaged(rng, truth, slices, average, shared=0.0):
    """Return the coverage of an `average` of (groups, 5 series, times), and its RMS in bars."""

    def noise(*count):
        own = rng.normal(size=(*count, len(truth), 5, len(slices)))
        mixed = (1 - shared) ** 0.5 * own + shared**0.5 * rng.normal(size=own[..., :1, :].shape)
        return 0.05 * mixed.reshape(*count, -1, len(slices))

    flat = np.broadcast_to(truth, (len(truth), 5, 90)).reshape(-1, 90)
    rows, values = np.arange(len(flat)), flat[:, slices] + noise()
    curves = fit_qcbp(Samples(values, np.full(values.shape, 0.05), slices, X), "dct", "auto")
    curves = pickle.loads(pickle.dumps(curves))
    values, variance = curves.at(rows, X)
    draws = curves.replicates(rows, X, lambda _: noise(32).astype(np.float32), 32)
    draws = draws * np.sqrt(variance / (draws**2).mean(axis=0))
    bars = np.sqrt((average(draws.reshape(32, -1, 5, 90)) ** 2).mean(axis=0))
    scores = average((values - flat).reshape(-1, 5, 90)) / bars
    return (np.abs(scores) < 1.96).mean(), np.sqrt((scores**2).mean())


@pytest.mark.parametrize("kind", ["alike", "unlike", "unlike with shared noise"])
def test_average_over_series_covers(rng, kind):
    truth = (
        waves(rng, 20, 60, 4)[:, None]
        if kind == "alike"
        else waves(rng, 100, 30).reshape(20, 5, 90)
    )
    slices, shared = (spread(rng, 30), 0) if kind == "alike" else (np.arange(90), "shared" in kind)
    coverage, size = averaged(rng, truth, slices, lambda table: table.mean(axis=-2), shared)
    assert coverage > 0.9 and size > 0.5


@pytest.mark.parametrize("kind", ["constant", "oscillating", "over a gap"])
def test_average_over_times_covers(rng, kind):
    truth = (
        np.ones((20, 1, 90)) if kind == "constant" else waves(rng, 100, 12, 4).reshape(20, 5, 90)
    )
    slices, times = (np.arange(55), np.s_[60:]) if "gap" in kind else (spread(rng, 30), np.s_[:])
    coverage, size = averaged(rng, truth, slices, lambda table: table[..., times].mean(axis=-1))
    assert coverage > 0.9 and size > 0.3


def test_replicates_follow_the_noise_as_a_fresh_fit_does(rng):
    slices, rows = spread(rng, 60), np.arange(1)
    values = waves(rng, 1, 30)[:, slices] + 0.05 * rng.normal(size=60)
    noise = 0.05 * rng.normal(size=(32, 1, 60))

    def fit(table):
        return fit_lasso(Samples(table, np.full(table.shape, 0.05), slices, X), "dct", "auto", 2e-3)

    curves, moved = fit(values), fit(values + noise[:, 0])
    changes = moved.at(np.arange(32), X)[0] - curves.at(rows, X)[0]
    up, down = (curves.replicates(rows, X, lambda _, n=sign * noise: n, 32) for sign in (1, -1))
    assert np.vdot(up - down, changes) / 2 == pytest.approx(np.vdot(changes, changes), rel=0.35)


def test_height_of_a_wave_covers_although_a_wide_radius_shrinks_it(rng):
    wave, slices, rows = (
        np.cos(20 * np.pi * (np.arange(90) + 0.5) / 90),
        spread(rng, 60),
        np.arange(10),
    )
    noise = np.full((10, 60), 0.02)
    samples = Samples(rng.normal(wave[slices], noise), noise, slices, X)
    curves = fit_qcbp(samples, "dct", "auto", 5 * noise)
    values, variance = curves.at(rows, X)
    draws = curves.replicates(rows, X, lambda _: rng.normal(0, 0.02, (32, 10, 60)), 32)
    bars = np.sqrt(((draws * np.sqrt(variance / (draws**2).mean(axis=0)) @ wave) ** 2).mean(axis=0))
    assert (np.abs((values - wave) @ wave) < 1.96 * bars).all()
