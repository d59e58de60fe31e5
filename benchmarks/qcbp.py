"""QCBP against the paper's oracle LASSO and break-even counts, against cvxpy, and its bands."""

from __future__ import annotations

import argparse
import itertools

import numpy as np
from scipy import fft

import qiskit_csst as csst
from benchmarks import baselines, workloads
from benchmarks.stopwatch import timed
from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.sparse.fitting import fit_lasso, fit_qcbp, solve
from qiskit_csst.reconstruction.sparse.programs import Qcbp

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
    tiny = Samples(np.ones((1, 2)), np.ones((1, 2)), np.arange(2), np.arange(4.0))
    solve(Qcbp(), tiny, "dct", "cvxpy")  # The first call imports cvxpy.

    ours, fast = timed(lambda: baselines.blind_qcbp(estimates))
    theirs, slow = timed(lambda: solve(Qcbp(), few, "dct", "cvxpy"))
    whole, _ = timed(lambda: baselines.quietly(estimates, method="qcbp"))
    ours, theirs, whole = ours / len(estimates), theirs / len(rows), whole / len(estimates)

    norms = np.abs(fft.dct([fast[rows], slow], norm="ortho")).sum(axis=2)
    difference = np.abs(norms[0] / norms[1] - 1).max()
    print(f"Time for one series of 1000 times and 597 slices: cvxpy with Clarabel {theirs:.2f} s")
    print(
        f"  batched solver      {1e3 * ours:.2f} ms, {theirs / ours:.0f} times faster (target 1000)"
    )
    print(f"  with its diagnostics {1e3 * whole:.2f} ms, {theirs / whole:.0f} times faster")
    print(f"  the objectives differ by {difference:.1e} at most (target 1e-4)")


def random_signals(x: np.ndarray, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return one series of each kind, as hard as `count` slices can take or a little harder."""

    def lines(number: int, fastest: float, decay: float) -> np.ndarray:
        poles = 1j * rng.uniform(0, fastest, number) - rng.uniform(0, decay, number)
        phasors = rng.normal(size=(number, 2)) @ [1, 1j] * 0.4 / number**0.5
        return (phasors @ np.exp(np.outer(poles, x))).real

    burst = np.exp(-x * count * rng.uniform(1 / 8, 1 / 2)) * np.cos(rng.uniform(0, 2 * count) * x)
    return {
        "lines": lines(rng.integers(1, 4), 1.2 * count, 1.5) + 0.2 * rng.normal(),
        "crowded": lines(12, 2.5 * count, 2),
        "decay": np.exp(-x * rng.uniform(1, 10)) * np.cos(rng.uniform(0, count) * x),
        "transient": burst + 0.3 * lines(2, count / 2, 1),
        "echo": np.cos(x * rng.uniform(2, count / 3)) ** (2 * rng.integers(2, 8)),
        "faint": 0.1 * lines(3, count, 1),
    }


def random_slices(size: int, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    stride, start = size // count, rng.integers(size // 8, size // 2)
    return {
        "uniform": rng.choice(size, count, replace=False),
        "strided": np.arange(rng.integers(stride), size, stride),
        "nearly strided": np.linspace(0, size - 1, count + 1).round(),
        "with a gap": rng.choice(np.r_[:start, start + size // 4 : size], count, replace=False),
        "early": rng.choice(3 * size // 4, count, replace=False),
    }


def bands(seeds: range) -> None:
    found: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for seed, count in itertools.product(seeds, (12, 24, 60, 150)):
        rng = np.random.default_rng([seed, count])
        x = np.linspace(0, 1, count * rng.integers(2, 7))
        for pattern, slices in random_slices(len(x), count, rng).items():
            drawn = [item for _ in range(4) for item in random_signals(x, count, rng).items()]
            truth, slices = np.array([row for _, row in drawn]), np.unique(slices).astype(int)
            noise = 0.005 * 30 ** rng.random((len(truth), 1)) * np.ones(len(slices))
            samples = Samples(rng.normal(truth[:, slices], noise), noise, slices, x)
            fit, basis = (fit_qcbp, fit_lasso)[rng.integers(2)], ("dct", "dft")[rng.integers(2)]
            values, variance = fit(samples, basis, "auto").at(np.arange(len(truth)), x)
            for (kind, _), error, band in zip(drawn, values - truth, variance**0.5, strict=True):
                score = np.mean(np.abs(error) < 1.96 * band), band.mean() / np.mean(error**2) ** 0.5
                found.setdefault((pattern, kind), []).append(score)
    print("Coverage of the bands of QCBP and the LASSO, and their median width over the RMS error")
    for (pattern, kind), scores in found.items():
        covered, width = np.transpose(scores)
        print(f"  {pattern:<16}{kind:<11}{covered.mean():.1%}  {np.median(width):.2f}")
    covered, width = np.concatenate(list(found.values())).T
    print(f"  {'all':<27}{covered.mean():.1%}  {np.median(width):.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, speed, bands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](range(arguments.seeds))


if __name__ == "__main__":
    main()
