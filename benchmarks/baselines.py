"""What reconstruction is compared with, and the measurements that both are given."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.interpolate import CubicSpline

import qiskit_csst as csst
from benchmarks.workloads import Workload
from qiskit_csst.reconstruction import baselines as smoothers
from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.sparse.fitting import penalised, solve
from qiskit_csst.reconstruction.sparse.programs import Lasso, Qcbp
from qiskit_csst.reconstruction.sparse.splitting import solve_batched

# The paper sweeps α from 1e-7 to 1e-2. On these workloads the best is never below 1e-6.
ALPHAS = np.geomspace(1e-2, 1e-6, 25)


def measure(workload: Workload, num_slices: int, seed: int, *, as_paper: bool) -> csst.Estimates:
    """Plan, run and estimate: with the defaults, or with uniform slices and the plain mean."""
    experiment = csst.plan(
        workload.source,
        workload.times,
        num_slices=num_slices,
        spacing="uniform" if as_paper else "spread",
        num_settings=workload.num_settings,
        seed=seed,
    )
    shadows = csst.run(experiment, seed=seed)
    return csst.estimate(shadows, workload.labels, estimator="mean" if as_paper else "auto")


def quietly(estimates: csst.Estimates, **options: object) -> csst.Signals:
    """Reconstruct, leaving any warnings on the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csst.CsstWarning)
        return csst.reconstruct(estimates, **options)


def scored_only(workload: Workload, estimates: csst.Estimates) -> csst.Estimates:
    """Keep the scored series, which is all that a method needs if it takes each alone."""
    return estimates.select(np.flatnonzero(workload.scored))


def among_all(workload: Workload, scored_values: np.ndarray) -> np.ndarray:
    """Put the scored series back among the rest, for `Workload` to score."""
    values = np.zeros_like(workload.truth)
    values[workload.scored] = scored_values
    return values


def oracle_lasso(estimates: csst.Estimates, truth: np.ndarray) -> np.ndarray:
    """The paper's method: the unweighted LASSO, at the α that is best against each true series.

    The sweep runs downwards, and leaves a series once four steps in a row are clearly worse.
    """
    given = Samples.of(estimates)
    samples = Samples(given.values, np.ones_like(given.noise), given.slices, given.grid)
    best, errors = np.zeros_like(truth), (truth**2).sum(axis=1)
    stale = np.zeros(len(truth), dtype=int)
    for alpha in ALPHAS:
        rows = np.flatnonzero(stale < 4)
        posed = penalised(samples.rows(rows), np.full(len(rows), alpha))
        values, _ = solve_batched(Lasso(), posed, "dct", 1e-3)
        error = ((values - truth[rows]) ** 2).sum(axis=1)
        better = error < errors[rows]
        best[rows[better]], errors[rows[better]] = values[better], error[better]
        stale[rows] = np.where(error < 1.02 * errors[rows], 0, stale[rows] + 1)
    return best


def lasso_by_group(estimates: csst.Estimates, truth: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The same with one α for each group of series, as in the paper's Fig. 4."""
    given = Samples.of(estimates)
    samples = Samples(given.values, np.ones_like(given.noise), given.slices, given.grid)
    best = np.zeros_like(truth)
    for group in np.unique(groups):
        rows, least = np.flatnonzero(groups == group), np.inf
        for alpha in ALPHAS:
            posed = penalised(samples.rows(rows), np.full(len(rows), alpha))
            values, _ = solve_batched(Lasso(), posed, "dct", 1e-3)
            error = np.sqrt(((values - truth[rows]) ** 2).mean(axis=1)).mean()
            if error < least:
                best[rows], least = values, error
            elif error > 1.01 * least:
                break
    return best


def smoothing_spline(estimates: csst.Estimates) -> np.ndarray:
    return smoothers.smoothing_spline(Samples.of(estimates))


def straight_lines(estimates: csst.Estimates) -> np.ndarray:
    return smoothers.straight_lines(Samples.of(estimates))


def gaussian_process(estimates: csst.Estimates) -> np.ndarray:
    return smoothers.gaussian_process(Samples.of(estimates))


def even_times_and_a_spline(workload: Workload, num_shots: int, rows: np.ndarray) -> float:
    """The expected squared error of a cubic spline through evenly spaced, matched estimates.

    The shots are shared equally, between whichever number of times is best against the truth.
    """
    truth, size, errors = workload.truth[rows], len(workload.times), []
    for count in np.unique(np.geomspace(10, size, 40).astype(int)):
        slices = np.rint(np.linspace(0, size - 1, count)).astype(int)
        spline = CubicSpline(slices, np.eye(count))(np.arange(size))
        matches = num_shots / count / 3.0 ** workload.weights[rows, None]
        noise = ((1 - truth[:, slices] ** 2) / matches) @ (spline**2).mean(axis=0)
        errors.append(((truth[:, slices] @ spline.T - truth) ** 2).mean() + noise.mean())
    return min(errors)


def blind_qcbp(estimates: csst.Estimates) -> np.ndarray:
    """The values of `reconstruct(method="qcbp")`, without the cost of its diagnostics."""
    return solve(Qcbp(), Samples.of(estimates), "dct")
