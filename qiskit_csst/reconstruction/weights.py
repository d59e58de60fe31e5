"""Weights that do not depend on the estimates they weigh.

An error bar that was computed from its own estimate is smallest where the estimate errs towards
certainty, as √(p (1 - p) / shots) is. A fit weighted by such bars is pulled that way, by an amount
that no number of slices averages out. So whatever a series' values explain of its bars is taken
out of its weights. The band still uses the bars as they were given.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Mask, Samples

# Values explain bars if chance would do as well this seldom.
FALSE_DEPENDENCE = 0.01
# What they leave unexplained is noise in the bars, unless ignoring it would double the variance.
MAX_LOSS = 2.0
# No sample counts as more than three times as precise as its bar says.
_MAX_PROMOTION = 9.0
# A bias of this share of one error bar is worth changing a method's stated weights for.
_MATERIAL = 0.1


def fair_weights(samples: Samples, *, only_if_biased: bool = False) -> Samples:
    """Return the samples with noise that may serve for weights.

    With `only_if_biased`, a series keeps its bars unless they would clearly bias a fit.
    """
    measured = samples.measured
    variance = np.where(measured, samples.noise, 1) ** 2
    logs = _centred(samples, np.log(variance))
    explained, dependent = _explained_by_values(samples, logs)
    if only_if_biased:
        # Weighting by exp(-slope · error) shifts a mean by slope · variance.
        slope = np.sqrt(samples.average(explained**2) / np.maximum(samples.variation(), 1e-300))
        dependent &= slope * np.sqrt(samples.average(variance)) > _MATERIAL
    if not dependent.any():
        return samples

    # What is left may be real, such as more shots at some slices, and then all series show it.
    left = np.where(dependent[:, None], logs - explained, logs)
    profile = np.exp(left.sum(axis=0) / np.maximum(measured.sum(axis=0), 1))
    if profile.mean() * (1 / profile).mean() < MAX_LOSS:
        profile = np.ones_like(profile)
    relative = np.where(measured, variance / profile, np.nan)[dependent]
    usual = (
        np.nanquantile(relative, 0.9, axis=1, keepdims=True)
        if not measured.all()
        else np.quantile(relative, 0.9, axis=1, keepdims=True)
    )
    level = np.nanmean(np.minimum(relative, _MAX_PROMOTION * usual), axis=1, keepdims=True)
    noise = samples.noise.copy()
    noise[dependent] = np.maximum(np.sqrt(level * profile), noise[dependent] / _MAX_PROMOTION**0.5)
    return replace(samples, noise=noise)


def _explained_by_values(samples: Samples, logs: Array) -> tuple[Array, Mask]:
    """Fit `logs` by a concave parabola in the values, and say in which rows that is significant.

    The log-variance of a count, a frequency or a mean of rare hits is concave in its value. A
    convex part only shows that samples with wide bars scatter widely, as they should.
    """
    from scipy.special import fdtrc

    def unit(table: Array) -> Array:
        return table / np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-300)

    line = unit(_centred(samples, samples.values))
    bend = _centred(samples, line**2)
    bend = bend - line * (bend * line).sum(axis=1, keepdims=True)
    bend = unit(bend * (np.linalg.norm(bend, axis=1, keepdims=True) > 1e-9))
    slope, curvature = (logs * line).sum(axis=1), np.minimum((logs * bend).sum(axis=1), 0)
    gained, total = slope**2 + curvature**2, (logs**2).sum(axis=1)
    freedom = np.maximum(samples.counts - 3, 1)
    ratio = gained / 2 / np.maximum((total - gained) / freedom, 1e-300)
    dependent = (
        (fdtrc(2, freedom, ratio) < FALSE_DEPENDENCE) & (total > 1e-12) & (samples.counts > 3)
    )
    return slope[:, None] * line + curvature[:, None] * bend, dependent


def _centred(samples: Samples, table: Array) -> Array:
    return np.where(samples.measured, table - samples.average(table)[:, None], 0)
