"""Compressed sensing of each series alone: QCBP and the LASSO."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qiskit_csst._threads import one_blas_thread
from qiskit_csst.reconstruction.curves import Curves
from qiskit_csst.reconstruction.samples import Array, Indices, Mask, Samples, folds
from qiskit_csst.reconstruction.sparse.bands import Band
from qiskit_csst.reconstruction.sparse.bases import Coefficients
from qiskit_csst.reconstruction.sparse.dictionaries import Dictionary, choose_dictionaries
from qiskit_csst.reconstruction.sparse.expansion import Expansion, SparseCurves
from qiskit_csst.reconstruction.sparse.programs import Lasso, Program, Qcbp, solve_with_cvxpy
from qiskit_csst.reconstruction.sparse.splitting import TOLERANCE, split

SOLVERS = ("auto", "cvxpy")
# Folds and trial penalties are only scored, so they need no tight certificate.
ROUGH = 0.03
# Trial soft thresholds, in standard deviations of a coefficient's noise.
THRESHOLDS = np.geomspace(4, 0.4, 8)


def fit_qcbp(samples: Samples, basis: str, solver: str, bounds: Array | None = None) -> Curves:
    """Minimise ‖F s‖₁ subject to Σ ((s - values) / bounds)² ≤ m. `bounds` is the noise if None."""
    posed = samples if bounds is None else replace(samples, noise=bounds)
    return _fit(Qcbp(), samples, basis, solver, lambda rows, _: posed.rows(rows))


def fit_lasso(samples: Samples, basis: str, solver: str, alpha: float | None = None) -> Curves:
    """Minimise Σ w (s - values)² / 2m + α ‖F s‖₁, with w ∝ 1 / noise² and of mean 1."""

    def pose(rows: Indices, dictionary: Dictionary) -> Samples:
        part = samples.rows(rows)
        alphas = _choose_alphas(part, dictionary) if alpha is None else np.full(len(rows), alpha)
        return penalised(part, alphas)

    return _fit(Lasso(), samples, basis, solver, pose)


def rough_qcbp(basis: str) -> Callable[[Samples], Array]:
    """Return QCBP as a function that gives values on the grid, just well enough to be scored."""

    @one_blas_thread()
    def rough(samples: Samples) -> Array:
        signals = np.empty((len(samples), samples.num_times))
        grid = np.arange(samples.num_times, dtype=float)
        for rows, dictionary in choose_dictionaries(basis, samples):
            solutions, _ = split(Qcbp(), samples.rows(rows), dictionary, ROUGH)
            signals[rows] = dictionary.basis.evaluate(dictionary.in_basis(solutions), grid)
        return signals

    return rough


def solve(program: Program, samples: Samples, basis: str, solver: str = "auto") -> Array:
    """Return the signals that solve the program in the grid's own basis, without a band."""
    dictionary = Dictionary.of_grid(basis, samples)
    return dictionary.basis.synthesise(_certified(program, samples, dictionary, solver))


def penalised(samples: Samples, alphas: Array) -> Samples:
    """Rescale the noise so that `Lasso` has the penalty `alphas`, one for each series."""
    total_weight = (samples.noise**-2.0).sum(axis=1)
    scale = np.sqrt(alphas * np.where(total_weight > 0, total_weight, 1))
    return replace(samples, noise=samples.noise * scale[:, None])


@one_blas_thread()
def _fit(
    program: Program,
    samples: Samples,
    basis: str,
    solver: str,
    pose: Callable[[Indices, Dictionary], Samples],
) -> SparseCurves:
    """Solve and cross-validate. `pose` gives some rows with the noise that the program takes."""
    held_out, expansions = np.empty_like(samples.values), []
    groups, places = np.empty((2, len(samples)), np.int64)
    for group, (rows, dictionary) in enumerate(choose_dictionaries(basis, samples)):
        part, posed = samples.rows(rows), pose(rows, dictionary)
        held_out[rows] = _cross_validate(program, posed, dictionary)
        solutions = _certified(program, posed, dictionary, solver)
        expansions.append(_expand(part, posed, dictionary, solutions, held_out[rows]))
        groups[rows], places[rows] = group, np.arange(len(rows))
    return SparseCurves(held_out, tuple(expansions), groups, places)


def _certified(
    program: Program, samples: Samples, dictionary: Dictionary, solver: str
) -> Coefficients:
    """Return the solutions. cvxpy takes those that the fast solver cannot certify."""
    if solver == "cvxpy":
        return solve_with_cvxpy(program, samples, dictionary)
    solutions, gaps = split(program, samples, dictionary)
    uncertified = ~(gaps <= TOLERANCE)
    if uncertified.any():
        solutions[uncertified] = solve_with_cvxpy(program, samples.rows(uncertified), dictionary)
    return solutions


def _cross_validate(program: Program, samples: Samples, dictionary: Dictionary) -> Array:
    held_out = np.empty_like(samples.values)
    for fold in folds(len(samples.slices)):
        rest = replace(
            samples,
            values=np.where(fold, 0, samples.values),
            noise=np.where(fold, np.inf, samples.noise),
        )
        solutions, _ = split(program, rest, dictionary, ROUGH)
        held_out[:, fold] = dictionary.sample(solutions)[:, fold]
    return held_out


def _expand(
    samples: Samples,
    posed: Samples,
    dictionary: Dictionary,
    solutions: Coefficients,
    held_out: Array,
) -> Expansion:
    basis, coefficients = dictionary.basis, dictionary.in_basis(solutions)
    residual = samples.values - dictionary.sample(solutions)
    pull = (dictionary.correlate(residual / posed.noise**2) / dictionary.costs)[:, : basis.count]
    pull /= np.abs(pull).max(axis=1, keepdims=True, initial=1e-300)
    support = _support(solutions, samples, dictionary)
    fitted = basis.evaluate(coefficients, samples.slices.astype(float))
    band = Band.of(samples, held_out, fitted, _freedom(support, dictionary), dictionary.visible)
    return Expansion(samples, basis, coefficients, support, pull, band)


def _choose_alphas(samples: Samples, dictionary: Dictionary) -> Array:
    """Pick each series' penalty by generalised cross-validation, RSS / (1 - support / m)²."""
    count, weight = samples.counts, samples.noise**-2.0
    unit = (weight.sum(axis=1) * samples.num_times) ** -0.5
    scores = []
    for threshold in THRESHOLDS:
        solutions, _ = split(Lasso(), penalised(samples, threshold * unit), dictionary, 1e-3)
        squares = (weight * (dictionary.sample(solutions) - samples.values) ** 2).sum(axis=1)
        used = _freedom(_support(solutions, samples, dictionary), dictionary)
        scores.append(squares / np.maximum(count - used, 0.5) ** 2)
    return THRESHOLDS[np.argmin(scores, axis=0)] * unit


def _support(solutions: Coefficients, samples: Samples, dictionary: Dictionary) -> Mask:
    """Mark the waves whose coefficients stand clear of the solver's rounding."""
    noise = samples.average(samples.noise**-2.0)[:, None] ** -0.5
    return np.abs(solutions[:, : dictionary.basis.count]) > 0.05 * noise


def _freedom(support: Mask, dictionary: Dictionary) -> Array:
    """Count the real numbers that were fitted."""
    basis = dictionary.basis
    return support @ (basis.heights**2 if basis.is_complex else np.ones(basis.count))
