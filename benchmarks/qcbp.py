"""QCBP against the paper's oracle LASSO, the paper's break-even slice counts, and against cvxpy."""

from __future__ import annotations

import argparse

import numpy as np

import qiskit_csst as csst
from benchmarks import baselines, workloads
from benchmarks.stopwatch import timed
from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.sparse.bases import l1_norm
from qiskit_csst.reconstruction.sparse.programs import Qcbp, solve_with_cvxpy

PAPER_BREAK_EVEN = {1: 235, 2: 289, 3: 173, 4: 84}
COUNTS = (45, 80, 150, 235, 340, 597)


def errors(estimates: csst.Estimates, truth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each series' RMSE for the oracle LASSO, QCBP, and the best α for each weight."""
    answers = np.array(
        [
            baselines.oracle_lasso(estimates, truth),
            baselines.blind_qcbp(estimates),
            baselines.lasso_by_group(estimates, truth, weights),
        ]
    )
    return np.sqrt(((answers - truth) ** 2).mean(axis=2))


def accuracy(seeds: range) -> None:
    workload = workloads.heisenberg()
    truth, weights = workload.truth[workload.scored], workload.weights[workload.scored]
    table = np.zeros((len(COUNTS), 3, len(truth)))
    for seed in seeds:
        run = baselines.measure(workload, max(COUNTS), seed, as_paper=True)
        run = baselines.scored_only(workload, run)
        # A uniform subset of a uniform draw is a uniform draw.
        order = np.random.default_rng(seed).permutation(max(COUNTS))
        for row, count in enumerate(COUNTS):
            kept = order[:count]
            part = csst.Estimates(
                run.values[:, kept], run.stderr[:, kept], times=run.times, slices=run.slices[kept]
            )
            table[row] += errors(part, truth, weights) / len(seeds)
    print("Mean RMSE of blind QCBP over that of the oracle LASSO, on Heisenberg (target 1.05)")
    for count, (oracle, blind, _) in zip(COUNTS, table.mean(axis=2), strict=True):
        print(f"  {count} slices: {blind / oracle:.3f}")
    print("Slices that match plain shadows at all 1000 times")
    for weight, paper in PAPER_BREAK_EVEN.items():
        plain = workload.plain_rmse[workload.scored][weights == weight].mean()
        excess = np.log(table[:, :, weights == weight].mean(axis=2) / plain)
        oracle, blind, grouped = (
            np.exp(np.interp(0, -column, np.log(COUNTS), np.nan, np.nan)) for column in excess.T
        )
        print(
            f"  weight {weight}: paper {paper}, one α for the weight {grouped:.0f},",
            f"oracle LASSO {oracle:.0f}, QCBP {blind:.0f}",
        )


def speed(seeds: range) -> None:
    workload = workloads.heisenberg()
    estimates = baselines.measure(workload, 597, seeds[0], as_paper=True)
    rows = np.flatnonzero(workload.scored)[::150]
    few = Samples.of(estimates.select(rows))
    solve_with_cvxpy(Qcbp(), Samples(np.ones((1, 2)), np.ones((1, 2)), np.arange(2), 4), "dct")

    ours, fast = timed(lambda: baselines.blind_qcbp(estimates))
    theirs, slow = timed(lambda: solve_with_cvxpy(Qcbp(), few, "dct"))
    whole, _ = timed(lambda: baselines.quietly(estimates, method="qcbp"))
    ours, theirs, whole = ours / len(estimates), theirs / len(rows), whole / len(estimates)

    difference = np.abs(l1_norm(fast[rows], "dct") / l1_norm(slow, "dct") - 1).max()
    print(f"Time for one series of 1000 times and 597 slices: cvxpy with Clarabel {theirs:.2f} s")
    print(
        f"  batched solver      {1e3 * ours:.2f} ms, {theirs / ours:.0f} times faster (target 1000)"
    )
    print(f"  with its diagnostics {1e3 * whole:.2f} ms, {theirs / whole:.0f} times faster")
    print(f"  the objectives differ by {difference:.1e} at most (target 1e-4)")


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](range(arguments.seeds))


if __name__ == "__main__":
    main()
