"""Compressed sensing of each series alone: QCBP and the LASSO."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Fit, Samples, cross_validate, distances
from qiskit_csst.reconstruction.sparse.bases import analyse, multiplicity
from qiskit_csst.reconstruction.sparse.programs import Lasso, Program, Qcbp, solve_with_cvxpy
from qiskit_csst.reconstruction.sparse.splitting import TOLERANCE, solve_batched

SOLVERS = ("auto", "cvxpy")
# Folds and trial penalties are only scored, so they need no tight certificate.
ROUGH = 0.03
# Trial soft thresholds, in standard deviations of a coefficient's noise.
THRESHOLDS = np.geomspace(4, 0.4, 8)


def solve(program: Program, samples: Samples, basis: str, solver: str = "auto") -> Array:
    """Return the minimising signals. cvxpy takes those that the fast solver cannot certify."""
    if solver == "cvxpy":
        return solve_with_cvxpy(program, samples, basis)
    signals, gaps = solve_batched(program, samples, basis)
    uncertified = ~(gaps <= TOLERANCE)
    if uncertified.any():
        signals[uncertified] = solve_with_cvxpy(program, samples.rows(uncertified), basis)
    return signals


def fit_qcbp(samples: Samples, basis: str, solver: str, bounds: Array | None = None) -> Fit:
    """Minimise ‖F s‖₁ subject to Σ ((s - values) / bounds)² ≤ m. `bounds` is the noise if None."""
    posed = samples if bounds is None else replace(samples, noise=bounds)
    return _with_band(samples, solve(Qcbp(), posed, basis, solver), rough_qcbp(basis), posed, basis)


def rough_qcbp(basis: str) -> Callable[[Samples], Array]:
    """Return QCBP as a function, solved just well enough to be scored."""
    return lambda samples: solve_batched(Qcbp(), samples, basis, ROUGH)[0]


def fit_lasso(samples: Samples, basis: str, solver: str, alpha: float | None = None) -> Fit:
    """Minimise Σ w (s - values)² / 2m + α ‖F s‖₁, with w ∝ 1 / noise² and of mean 1."""
    alphas = _choose_alphas(samples, basis) if alpha is None else np.full(len(samples), alpha)

    def rough(part: Samples) -> Array:
        return solve_batched(Lasso(), penalised(part, alphas), basis, ROUGH)[0]

    signals = solve(Lasso(), penalised(samples, alphas), basis, solver)
    return _with_band(samples, signals, rough, samples, basis)


def penalised(samples: Samples, alphas: Array) -> Samples:
    """Rescale the noise so that `Lasso` has the penalty `alphas`, one for each series."""
    total_weight = (samples.noise**-2.0).sum(axis=1)
    scale = np.sqrt(alphas * np.where(total_weight > 0, total_weight, 1))
    return replace(samples, noise=samples.noise * scale[:, None])


def _choose_alphas(samples: Samples, basis: str) -> Array:
    """Pick each series' penalty by generalised cross-validation, RSS / (1 - support / m)²."""
    count, weight = samples.counts, samples.noise**-2.0
    unit = (weight.sum(axis=1) * samples.num_times) ** -0.5
    scores = []
    for threshold in THRESHOLDS:
        signals, _ = solve_batched(Lasso(), penalised(samples, threshold * unit), basis, 1e-3)
        squares = (weight * (signals[:, samples.slices] - samples.values) ** 2).sum(axis=1)
        freedom = np.maximum(count - _support_size(signals, samples, basis), 0.5)
        scores.append(squares / freedom**2)
    return THRESHOLDS[np.argmin(scores, axis=0)] * unit


def _support_size(signals: Array, samples: Samples, basis: str) -> Array:
    """Count the coefficients that stand clear of the solver's rounding."""
    noise = samples.average(samples.noise**-2.0)[:, None] ** -0.5
    return (np.abs(analyse(signals, basis)) > 0.05 * noise) @ multiplicity(samples.num_times, basis)


def _with_band(
    samples: Samples, signals: Array, rough: Callable[[Samples], Array], posed: Samples, basis: str
) -> Fit:
    """Add a band of one width for each series: the held-out error that noise does not explain."""
    held_out = cross_validate(posed, rough)
    count, weight = samples.counts, samples.noise**-2.0
    ratio = samples.average(weight * (held_out - samples.values) ** 2)
    # The excess is no smaller than the noise in the kept coefficients, nor than its own resolution.
    floor = np.maximum(_support_size(signals, samples, basis) / count, np.sqrt(0.5 / count))
    variance = np.maximum(ratio - 1, floor) / samples.average(weight)
    # Held-out samples all have neighbours, so they say nothing of a gap many times the usual one.
    taken = np.zeros(signals.shape, dtype=bool)
    taken[:, samples.slices] = samples.measured
    gaps = np.minimum(*distances(taken)) * (count / samples.num_times)[:, None]
    unknown = np.clip(gaps / 3 - 1, 0, 1) * samples.variation()[:, None]
    return Fit(signals, variance[:, None] + unknown, held_out)
