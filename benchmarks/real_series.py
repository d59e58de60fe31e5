"""Other people's time series, thinned and then reconstructed, against lines and a spline.

The score is the RMS error at the times that were left out. None of the data is shipped here.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import qiskit_csst as csst
from benchmarks import baselines
from benchmarks.real_data import read_rigetti
from qiskit_csst.planning.slices import choose_slices


@dataclass(frozen=True)
class DataSet:
    """Runs that were measured at every time, and how many of those times to keep."""

    name: str
    runs: list[csst.Estimates]
    counts: tuple[int, ...]
    stride: int


def whole(values: np.ndarray, stderr: np.ndarray, times: np.ndarray) -> csst.Estimates:
    return csst.Estimates(values, stderr, times=times, slices=np.arange(len(times)))


def data_sets(folder: Path) -> Iterator[DataSet]:
    for key in ("xyz", "xyz_raw"):
        files = map(np.load, sorted(folder.glob("ibm_armonk/*.npz")))
        runs = [
            whole(f[key], np.sqrt(np.maximum(1 - f[key] ** 2, 0.01) / 8192), f["t_us"])
            for f in files
        ]
        yield DataSet(f"ibm_armonk {key}", runs, (240,), 5)
    for name in ("chain4", "chain8", "folded"):
        file = np.load(folder / f"ibm_kawasaki/{name}.npz")
        values, stderr = (
            np.reshape(file[k], (-1, *file[k].shape[-2:])) for k in ("values", "stderr")
        )
        runs = [whole(*run, np.arange(16)) for run in zip(values, stderr, strict=True)]
        yield DataSet(f"ibm_kawasaki {name}", runs, (9, 12), 2)
    file = np.load(folder / "ibm_kyiv/depths.npz")
    runs = [whole(*run, file["steps"]) for run in zip(file["values"], file["stderr"], strict=True)]
    yield DataSet("ibm_kyiv depths", runs, (4,), 2)
    for name in ("weight10", "weight17"):
        file = np.load(folder / f"ibm_kyiv/{name}.npz")
        run = whole(file["values"], file["stderr"], file["angles"])
        yield DataSet(f"ibm_kyiv {name}", [run], (8, 10), 2)
    depths, bases, bits = read_rigetti(folder / "rigetti")
    times, first = np.unique(depths, return_index=True)
    parts = ([part[row] for row in first] for part in (bases, bits))
    run = csst.estimate(csst.Shadows.from_arrays(*parts, times=times), csst.paulis(3, 3))
    yield DataSet("rigetti", [run], (len(times) // 2,), 2)


def score(run: csst.Estimates, slices: np.ndarray) -> list[float]:
    """Return the squared errors of the default, lines and a spline; coverage; and any warning."""
    given = csst.Estimates(
        run.values[:, slices], run.stderr[:, slices], times=run.times, slices=slices
    )
    signals = baselines.quietly(given)
    answers = [signals.values, baselines.straight_lines(given), baselines.smoothing_spline(given)]
    left_out = np.setdiff1d(np.arange(slices[-1]), slices)
    misses = (np.array(answers) - run.values)[..., left_out]
    band = 1.96 * np.hypot(signals.stderr, run.stderr)[:, left_out]
    covered = np.mean(np.abs(misses[0]) <= band)
    return [*(misses**2).mean(axis=(1, 2)), covered, bool(signals.warnings)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ibm_armonk/ and the rest")
    parser.add_argument("--draws", type=int, default=6, help="of the slices, for each data set")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="part of a data set's name")
    arguments = parser.parse_args()
    print("Data, slices: default and spline over straight lines; default over the better of them")
    for data in data_sets(arguments.data):
        if arguments.only not in data.name:
            continue
        size, rng = len(data.runs[0].times), np.random.default_rng(arguments.seed)
        cases = {
            f"every {data.stride}": [(run, np.arange(0, size, data.stride)) for run in data.runs]
        }
        for count in data.counts:
            cases[f"{count} of {size}"] = [
                (data.runs[draw % len(data.runs)], choose_slices(size, count, "spread", rng))
                for draw in range(arguments.draws)
            ]
        if size == 16:
            fixed = np.array([0, 1, 3, 4, 6, 9, 10, 12, 15])
            cases["nine fixed"] = [(run, fixed) for run in data.runs]
        for name, pairs in cases.items():
            ours, lines, spline, covered, warned = np.mean([score(*pair) for pair in pairs], axis=0)
            ratios = np.sqrt([ours / lines, spline / lines, ours / min(lines, spline)])
            print(
                f"{data.name:<22}{name:<12}",
                *(f"{ratio:6.2f}" for ratio in ratios),
                f"; {covered:.0%} covered, {warned:.0%} warned",
                flush=True,
            )


if __name__ == "__main__":
    main()
