"""The joint model's fast routines against its equations, written out slowly."""

import numpy as np
import pytest

from qiskit_csst.reconstruction.joint import posterior
from qiskit_csst.reconstruction.joint.dictionary import Dictionary, Oscillations
from qiskit_csst.reconstruction.joint.learning import Pairs
from qiskit_csst.reconstruction.joint.modes import Features, Modes, centre
from qiskit_csst.reconstruction.joint.pooling import find_rotation
from qiskit_csst.reconstruction.joint.scales import infer
from qiskit_csst.reconstruction.joint.smooth import Smooth
from qiskit_csst.reconstruction.joint.stand_ins import StandIns
from qiskit_csst.reconstruction.samples import Samples


def each_term(dictionary, first, second):
    frequency, decay, width, _ = (table[:, None, None] for table in dictionary.terms)
    t, u = first[:, None], second
    return np.exp(-decay * (t + u) - (width * (t - u)) ** 2 / 2) * np.cos(frequency * (t - u))


@pytest.mark.parametrize("lattice", [True, False])
def test_the_kernel_is_the_sum_in_its_docstring(rng, lattice):
    times = np.array([0, 1, 3, 4, 17, 29]) / 29 if lattice else np.r_[0, np.sort(rng.random(4)), 1]
    dictionary = Dictionary.of(times, 29 * np.pi, 1 / 29)
    power = rng.exponential(size=len(dictionary)) ** 4
    kernel = Oscillations(dictionary, power / power.sum())
    for others in (times, rng.random(7), np.linspace(0, 1, 6000)):
        some = slice(None, None, max(1, len(others) // 20))
        expected = np.tensordot(kernel.power, each_term(dictionary, others[some], times), 1)
        np.testing.assert_allclose(kernel.between(others, times)[some], expected, atol=1e-6)

    weights, vectors = rng.uniform(0.5, 2, 6), rng.normal(size=(2, 6))
    pairs = Pairs(dictionary, times, weights)
    terms = each_term(dictionary, times, times) * np.outer(weights, weights)
    expected = np.tensordot(kernel.power, terms, 1)
    np.testing.assert_allclose(pairs.covariance(kernel.power), expected, atol=1e-6)
    np.testing.assert_allclose(kernel.diagonal(times) * weights**2, expected.diagonal())
    (traces,) = pairs.traces([vectors.T @ vectors], kernel.power)
    np.testing.assert_allclose(
        traces, np.einsum("vi,kij,vj->k", vectors, terms, vectors), atol=1e-4
    )


def test_the_posterior_is_a_gaussian_process_with_a_free_offset(rng, monkeypatch):
    # With silence ruled out by the data, one rung leaves nothing to average over.
    monkeypatch.setattr(posterior, "ladder_for", lambda _: np.array([0.0, 400]))
    times, weights, grid = np.sort(rng.random(15)), rng.uniform(0.5, 2, 15), rng.random(40)
    kernel = Smooth(1, 0.2, decay=1)
    values = 1e4 + 10 * np.sin(7 * times) + rng.normal(size=15) / weights / 2
    features = Features.of(kernel, times, weights, 1e9)
    fit = posterior.Posterior([features], values[None] * weights, weights, times, np.zeros(1, bool))
    scale = 400 * Modes.of(features.sampled, weights).normalization

    def condition(kept, at):
        cross = scale * kernel.between(at, times[kept]) + 1e9
        prior = scale * kernel.between(times[kept], times[kept]) + 1e9
        gain = np.linalg.solve(prior + np.diag(weights[kept] ** -2), cross.T).T
        return gain @ values[kept], scale * kernel.diagonal(at) + 1e9 - (gain * cross).sum(axis=1)

    for ours, theirs in zip(fit.at(np.arange(1), grid), condition(slice(None), grid), strict=True):
        np.testing.assert_allclose(ours[0], theirs, atol=0.02, rtol=0)
    left_out = np.hstack([condition(np.arange(15) != k, times[[k]]) for k in range(15)])
    np.testing.assert_allclose(np.vstack(fit.left_out), left_out, atol=0.05, rtol=0)


def test_the_band_covers_the_disagreement_between_kernels_and_scales(rng, monkeypatch):
    ladder, times, weights = np.array([0.0, 0.5, 30]), np.linspace(0, 1, 8), np.ones(8)
    monkeypatch.setattr(posterior, "ladder_for", lambda _: ladder)
    kernels = [Smooth(1, 0.1), Smooth(np.inf, 0.3)]
    features = [Features.of(kernel, times, weights, 1e9) for kernel in kernels]
    values = 1e4 + 1.8 * np.sin(5 * times)
    fit = posterior.Posterior(features, values[None], weights, times, np.ones(1, bool))
    modes = [Modes.of(one.sampled, weights) for one in features]
    scales = infer([one.split(centre(values[None], weights)) for one in modes], modes, ladder)
    (mean,), (variance,) = fit.at(np.arange(1), times)

    expected = np.zeros(8)
    for (kernel, rung), chance in np.ndenumerate(scales.own_chances[0]):
        prior = ladder[rung] * modes[kernel].normalization * kernels[kernel].between(times, times)
        gain = np.linalg.solve(prior + 1e9 + np.eye(8), prior + 1e9).T
        expected += chance * (gain.diagonal() + (gain @ values - mean) ** 2)
    # Doubt about the scale is kept mode by mode, which is exact on average over the slices.
    assert variance.mean() == pytest.approx(expected.mean(), rel=2e-3)


def test_pooling_is_orthogonal_and_gathers_proportional_series(rng):
    times, weights = np.linspace(0, 1, 60), np.ones(60)
    signals = np.outer([20, -10, 5, 0], np.sin(9 * times)) + np.outer([0, 0, 0, 9], times**2)
    centred = centre(signals + rng.normal(size=(4, 60)), weights)
    modes = Modes.of(Features.of(Smooth(np.inf, 0.15), times, weights, 1e3).sampled, weights)
    rotation = find_rotation(modes, centred, np.ones(4, bool)).toarray()
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(4), atol=1e-12)
    assert ((rotation @ signals).std(axis=1) > 0.5).sum() == 2


def test_stand_ins_move_a_prediction_as_the_samples_do(rng):
    noise = np.where(rng.random((30, 40)) < 0.2, np.inf, rng.uniform(0.1, 1, (30, 40)))
    samples = Samples(
        rng.normal(size=noise.shape) * (noise < 2), noise, np.arange(40), np.arange(40.0)
    )
    weights = StandIns.of(samples, np.zeros((30, 1)), np.zeros((30, 1))).weights
    doubt = np.broadcast_to(9 / weights**2, noise.shape)
    found = StandIns.of(samples, np.zeros((30, 1)), doubt)
    common = (found.units[:, None] / weights) ** 2
    moved = found.scores * np.sqrt(common) * doubt / (doubt + common)
    np.testing.assert_allclose(moved, samples.values * doubt / (doubt + noise**2))
