"""`reconstruct`: check the request, run a method, and judge its answer."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_csst._checks import as_positive, check_choice, check_even, warn
from qiskit_csst.reconstruction import diagnostics
from qiskit_csst.reconstruction.curves import Curves
from qiskit_csst.reconstruction.joint import fit_joint
from qiskit_csst.reconstruction.samples import Array, Fit, Mask, Samples, cross_validate
from qiskit_csst.reconstruction.signals import Signals
from qiskit_csst.reconstruction.sparse.bases import BASES
from qiskit_csst.reconstruction.sparse.fitting import SOLVERS, fit_lasso, fit_qcbp, rough_qcbp
from qiskit_csst.records.estimates import Estimates

METHODS = ("auto", "joint", "qcbp", "lasso")
RADII = ("typical", "worst_case")
FAILURE_PROBABILITY = 0.01
TRIAL_SERIES = 24
MAX_VALUES = 2 * 10**8


def reconstruct(
    estimates: Estimates,
    *,
    method: str = "auto",
    solver: str = "auto",
    basis: str = "dct",
    radius: str = "typical",
    alpha: float | None = None,
) -> Signals:
    """Recover each series at every time of its grid from the slices that were measured.

    Args:
        estimates: Values and error bars on an evenly spaced grid. NaN values are skipped.
        method: "joint" learns the frequencies and decay rates that the series share. "qcbp" and
            "lasso" recover each series alone by compressed sensing. "auto" chooses by
            cross-validation, and `Signals.method` says what it chose.
        solver: For QCBP and the LASSO. "auto" solves all series at once, proves each optimal to
            1e-4 by a duality gap, and hands cvxpy any that it cannot. "cvxpy" hands it all of them,
            and makes method="auto" mean QCBP.
        basis: For QCBP and the LASSO, where the series are sparse: "dct" or "dft".
        radius: For QCBP, which minimises ‖F s‖₁ subject to Σ ((s - value) / ε)² ≤ m over the m
            slices. "typical" takes the standard errors for ε. "worst_case" takes bounds that hold
            for all estimates at once, as the recovery theorem does: `estimates.half_width`, or
            else Gaussian bounds that fail with probability 1%.
        alpha: For the LASSO, which minimises Σ w (s - value)² / 2m + alpha ‖F s‖₁ with weights
            w ∝ 1 / stderr² of mean 1. By default each series gets its own from its data.

    Returns:
        `Signals`, with `values` and `stderr` of shape (observables, times), and diagnostics.

    Warns:
        CsstWarning: If the slices are too few, the signal is not compressible, or it is all noise.
    """
    _check_request(estimates, method, solver, basis, radius, alpha)
    samples = Samples.of(estimates)
    has_data = samples.counts > 0
    samples = samples.rows(has_data)
    if method == "lasso":
        fit = _on_grid(fit_lasso(samples, basis, solver, alpha), samples)
    elif method == "qcbp" or (method == "auto" and solver == "cvxpy"):
        bounds = _worst_case(estimates)[has_data] if radius == "worst_case" else None
        method, fit = "qcbp", _on_grid(fit_qcbp(samples, basis, solver, bounds), samples)
    else:
        fit = fit_joint(samples)
        if method == "auto" and _qcbp_predicts_better(samples, fit, basis):
            method, fit = "qcbp", _on_grid(fit_qcbp(samples, basis, solver), samples)
        else:
            method = "joint"

    silent = diagnostics.noise_only(samples, fit.held_out)
    labels = [label for label, kept in zip(estimates.labels, has_data, strict=True) if kept]
    concerns = diagnostics.concerns(samples, fit.held_out, silent, labels)
    if not has_data.all():
        concerns.append(
            f"{diagnostics.describe(~has_data, estimates.labels)} no data at any slice, so the "
            "result there is NaN. Measure more settings."
        )
    for concern in concerns:
        warn(concern)

    values = _expand(fit.values, has_data, np.nan)
    variance = _expand(fit.variance, has_data, np.inf)
    if estimates.shared_stderr is not None:
        for row in np.flatnonzero(has_data):
            variance[row] += _shared_variance(estimates, row, values[row])
    return Signals(
        values=values,
        stderr=np.sqrt(variance, out=variance),
        times=estimates.times,
        labels=estimates.labels,
        method=method,
        cv_error=_expand(diagnostics.cv_error(samples, fit.held_out), has_data, np.nan),
        noise_only=_expand(silent, has_data, True),
        warnings=tuple(concerns),
        estimates=estimates,
    )


def _on_grid(curves: Curves, samples: Samples) -> Fit:
    return Fit(*curves.at(np.arange(len(samples)), samples.grid), curves.held_out)


def _check_request(
    estimates: Estimates, method: str, solver: str, basis: str, radius: str, alpha: float | None
) -> None:
    if not isinstance(estimates, Estimates):
        raise TypeError(
            f"reconstruct takes Estimates, but got {type(estimates).__name__}. Make them with "
            "estimate(shadows, observables) or Estimates(values, stderr, times=..., slices=...)."
        )
    check_choice("method", method, METHODS)
    check_choice("solver", solver, SOLVERS)
    check_choice("basis", basis, BASES)
    check_choice("radius", radius, RADII)
    if alpha is not None:
        as_positive("alpha", alpha)
    for name, given, users in [
        ("solver", solver != "auto", ("auto", "qcbp", "lasso")),
        ("basis", basis != "dct", ("auto", "qcbp", "lasso")),
        ("radius", radius != "typical", ("qcbp",)),
        ("alpha", alpha is not None, ("lasso",)),
    ]:
        if given and method not in users:
            wanted = "lasso" if name == "alpha" else "qcbp"
            raise ValueError(
                f"{name} has no meaning for method={method!r}. Leave it out, or pass "
                f"method={wanted!r}."
            )
    if len(estimates.times) < 2:
        raise ValueError(
            "Reconstruction needs a grid of at least 2 times, but these estimates have one. "
            "Read `estimates.values`, or pass `times` to `plan`."
        )
    check_even(estimates.times)
    if estimates.missing.all():
        raise ValueError("Every estimate is missing, so there is nothing to reconstruct.")
    if len(estimates) * len(estimates.times) > MAX_VALUES:
        raise ValueError(
            f"{len(estimates)} series at {len(estimates.times)} times is over the limit of "
            f"{MAX_VALUES:,} values. Reconstruct them in parts, using `estimates.select`."
        )


def _qcbp_predicts_better(samples: Samples, joint: Fit, basis: str) -> bool:
    """Compare held-out errors on a spread of the series, and ask for more than a chance win."""
    by_loudness = np.argsort(-(samples.values / samples.noise).var(axis=1), kind="stable")
    # Squaring favours the loud series, where the methods differ.
    rows = by_loudness[
        np.unique((np.linspace(0, 1, TRIAL_SERIES) ** 2 * (len(samples) - 1)).round()).astype(int)
    ]
    trial = samples.rows(rows)
    ours, theirs = (
        ((held_out - trial.values) / trial.noise) ** 2
        for held_out in (joint.held_out[rows], cross_validate(trial, rough_qcbp(basis)))
    )
    scale = 1 + trial.average(ours + theirs)[:, None]
    lead = ((ours - theirs) / scale).sum(axis=0)
    return bool(lead.sum() > 0.5 * np.linalg.norm(lead - lead.mean()))


def _worst_case(estimates: Estimates) -> Array:
    """Bound the errors of all estimates at once, in the column order of `Samples`."""
    if estimates.half_width is None:
        factor = np.sqrt(2 * np.log(2 * estimates.values.size / FAILURE_PROBABILITY))
        bounds = factor * estimates.stderr
    else:
        bounds = estimates.half_width
    bounded = Estimates(estimates.values, bounds, times=estimates.times, slices=estimates.slices)
    return Samples.of(bounded).noise


def _shared_variance(estimates: Estimates, row: np.intp, signal: Array) -> Array:
    """Extend a row's shared error to the grid, as an offset and a relative error in quadrature."""
    from scipy.optimize import nnls

    assert estimates.shared_stderr is not None
    measured = ~np.isnan(estimates.values[row])
    terms = np.stack([np.ones(measured.sum()), estimates.values[row, measured] ** 2], axis=1)
    (offset, relative), _ = nnls(terms, estimates.shared_stderr[row, measured] ** 2)
    return offset + relative * signal**2


def _expand(table: Any, rows: Mask, filler: float) -> Any:
    """Put the rows of `table` at `rows`, and `filler` in the others."""
    full = np.full((len(rows), *table.shape[1:]), filler, dtype=table.dtype)
    full[rows] = table
    return full
