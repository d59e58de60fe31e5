"""Many independent runs of one state, and a check of their error bars."""

from dataclasses import replace

import numpy as np
from scipy import stats

import qiskit_csst as csst


def repeated(state, repeats, settings, shots=1, ensemble="local_haar", seed=1, shot_seed=2):
    """Slices of a state that holds still, each with settings of its own."""
    experiment = csst.plan(
        state,
        num_settings=repeats * settings,
        shots_per_setting=shots,
        ensemble=ensemble,
        seed=seed,
    )
    whole, times = csst.run(experiment, seed=shot_seed), np.arange(repeats)
    parts = tuple(one.of_run(str(shot_seed)) for one in whole.records[0].parts(settings))
    return replace(whole, times=times, slices=times, records=parts)


def assert_unbiased(estimates, truth):
    errors = estimates.values - np.reshape(truth, (-1, 1))
    scores = errors.mean(axis=1) / stats.sem(errors, axis=1)
    assert np.abs(scores).max() < stats.t.isf(0.5e-4 / len(scores), errors.shape[1] - 1)


def assert_honest(estimates, truth, widest=1.6):
    """Bars cover as often as ones of 92% would, and are not much wider than the scatter."""
    errors = estimates.values - np.reshape(truth, (-1, 1))
    covered = (np.abs(errors) < 1.96 * estimates.stderr).sum(axis=1)
    assert covered.min() >= stats.binom.ppf(1e-3 / len(errors), errors.shape[1], 0.92)
    assert (np.median(estimates.stderr, axis=1) < widest * errors.std(axis=1)).all()
    assert_unbiased(estimates, truth)
