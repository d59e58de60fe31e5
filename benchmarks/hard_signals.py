"""The default reconstruction where sharing cannot help, and on data that should raise a warning."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import qiskit_csst as csst
from benchmarks import baselines, workloads
from qiskit_csst.planning.slices import choose_slices

Case = tuple[csst.Estimates, np.ndarray]


def sample(truth: np.ndarray, noise: float, num_slices: int, rng: np.random.Generator) -> Case:
    slices = choose_slices(truth.shape[1], num_slices, "spread", rng)
    values = truth[:, slices] + noise * rng.normal(size=(len(truth), num_slices))
    return csst.Estimates(values, noise, times=np.arange(truth.shape[1]), slices=slices), truth


def one_series(seeds: range) -> Iterator[Case]:
    """One scored series of each weight from the Heisenberg workload, each reconstructed alone."""
    workload = workloads.heisenberg()
    for seed in seeds:
        estimates = baselines.measure(workload, 235, seed, as_paper=False)
        rng = np.random.default_rng(seed)
        for weight in range(1, 5):
            row = rng.choice(np.flatnonzero(workload.scored & (workload.weights == weight)))
            yield estimates.select(row), workload.truth[[row]]


def sparse_and_fast(seeds: range, num_series: int) -> Iterator[Case]:
    """Series of five DCT terms from the upper half of the band, with no frequency in common."""
    for rng in map(np.random.default_rng, seeds):
        terms = rng.integers(500, 1000, (num_series, 5, 1))
        waves = rng.uniform(0.1, 0.3, terms.shape) * np.cos(
            np.pi * terms * (np.arange(1000) + 0.5) / 1000
        )
        yield sample(waves.sum(axis=1), 0.03, 120, rng)


def coarse_grid(seeds: range, num_slices: int) -> Iterator[Case]:
    """The Heisenberg workload on 100 times, which puts its fastest lines at the Nyquist limit."""
    workload = replace(workloads.heisenberg(), times=np.linspace(0, 17.69, 100))
    for seed in seeds:
        estimates = baselines.measure(workload, num_slices, seed, as_paper=False)
        yield baselines.scored_only(workload, estimates), workload.truth[workload.scored]


def against_qcbp(name: str, cases: Iterator[Case]) -> None:
    errors, inside, joint = [], [], []
    for estimates, truth in cases:
        signals = baselines.quietly(estimates)
        answers = np.array([signals.values, baselines.blind_qcbp(estimates)])
        errors.append(np.sqrt(((answers - truth) ** 2).mean(axis=2)).mean(axis=1))
        inside.append((np.abs(signals.values - truth) < 1.96 * signals.stderr).mean())
        joint.append(signals.method == "joint")
    ours, theirs = np.transpose(errors)
    print(
        f"  {name:<36}{ours.mean() / theirs.mean():.2f}, worst {(ours / theirs).max():.2f}; "
        f"{np.mean(inside):.1%} covered; joint in {sum(joint)} of {len(joint)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)

    print("Mean RMSE of the default over that of QCBP (target 1.05)")
    against_qcbp("one series alone", one_series(seeds))
    for count in (1, 10, 100):
        against_qcbp(f"{count} sparse, fast series", sparse_and_fast(seeds, count))
    for count in (40, 70):
        against_qcbp(f"coarse grid, {count} of 100 slices", coarse_grid(seeds, count))
    for count in (1, 100):
        noise = [
            sample(rng.normal(size=(count, 1000)), 0.03, 235, rng)[0]
            for rng in map(np.random.default_rng, seeds)
        ]
        warned = sum(bool(baselines.quietly(estimates).warnings) for estimates in noise)
        print(f"White noise, {count} series: warned in {warned} of {len(seeds)}", flush=True)


if __name__ == "__main__":
    main()
