"""Warnings for estimates that count on random settings, where the settings are plainly not."""

from __future__ import annotations

import numpy as np

from qiskit_csst._checks import warn
from qiskit_csst.estimation.evidence import Evidence
from qiskit_csst.records.shadows import Shadows

# A count strays this many standard deviations, and as many units more, once in 10^9 tries at most.
_STRAY = 8
# Two slices that draw this many codes agree on all of them by design, not by chance.
_FEWEST_CODES = 64


def strays_from_ensemble(evidence: Evidence) -> bool:
    """Whether some Pauli was measured far more often, or less, than the ensemble would have it."""
    expected = evidence.probability * evidence.record.num_settings
    return bool((np.abs(evidence.matched_settings - expected) > _STRAY * (expected**0.5 + 1)).any())


def warn_of_other_ensemble(shadows: Shadows) -> None:
    warn(
        f"The settings were not drawn from {shadows.ensemble}, so this estimator's values and "
        "error bars are wrong. Use 'auto', or name the right ensemble where the data is read."
    )


def check_fresh_settings(shadows: Shadows) -> None:
    """Warn if all the slices have the same settings, and these are a mix."""
    first, *others = (record.settings for record in shadows.records)
    _, repeats = np.unique(first[:_FEWEST_CODES], axis=0, return_counts=True)
    mixed = first.size >= _FEWEST_CODES and 2 * repeats.max() <= repeats.sum()
    if others and mixed and all(np.array_equal(first, other) for other in others):
        warn(
            "Every slice has the same settings, so the error from their draw is the same at all "
            "of them. Each error bar holds, but an average or a reconstruction will seem more "
            "precise than it is. Draw new settings for each slice, or take enough to measure "
            "every term and use 'auto'."
        )
