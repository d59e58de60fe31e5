"""The default reconstruction against what a user would do instead, on the same estimates."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import qiskit_csst as csst
from benchmarks import baselines, models, workloads
from benchmarks.workloads import Workload

NUM_SLICES = 235
MODELS = {
    model.__name__: model
    for model in (workloads.heisenberg, workloads.ising, workloads.damped, *models.MODELS)
}
_RECONSTRUCT = """
import numpy as np, qiskit_csst as csst
np.save("values.npy", csst.reconstruct(csst.Estimates(**np.load("estimates.npz"))).values)
"""


def by_other_version(checkout: Path, estimates: csst.Estimates) -> np.ndarray:
    """Reconstruct with the package in another checkout."""
    with tempfile.TemporaryDirectory() as folder:
        names = ("values", "stderr", "times", "slices")
        np.savez(Path(folder, "estimates.npz"), **{n: getattr(estimates, n) for n in names})
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        subprocess.run(
            [sys.executable, "-c", _RECONSTRUCT], cwd=folder, env=environment, check=True
        )
        return np.load(Path(folder, "values.npy"))


def one_seed(workload: Workload, seed: int, other: Path | None) -> dict[str, list[float]]:
    """Return each figure for the scored series, and then for all of them."""
    estimates = baselines.measure(workload, NUM_SLICES, seed, as_paper=False)
    signals, truth = baselines.quietly(estimates), workload.truth
    groups = (workload.scored, np.ones(len(truth), bool))

    def squared_error(values: np.ndarray) -> np.ndarray:
        return np.array([((values - truth)[rows] ** 2).mean() for rows in groups])

    lasso = baselines.oracle_lasso(baselines.scored_only(workload, estimates), truth[groups[0]])
    num_shots = NUM_SLICES * workload.num_settings
    errors = {
        "Gaussian process": squared_error(baselines.gaussian_process(estimates)),
        "smoothing spline": squared_error(baselines.smoothing_spline(estimates)),
        "even times": [baselines.even_times_and_a_spline(workload, num_shots, g) for g in groups],
        "oracle LASSO": squared_error(baselines.among_all(workload, lasso))[:1],
    }
    if other:
        errors["other version"] = squared_error(by_other_version(other, estimates))
    ours = squared_error(signals.values)
    figures = {name: error / ours[: len(error)] for name, error in errors.items()}
    covered = (np.abs(signals.values - truth) <= 1.96 * signals.stderr).mean(axis=1)
    figures["% covered"] = [100 * covered[rows].mean() for rows in groups]
    figures["series under 80%"] = [(covered[rows] < 0.8).sum() for rows in groups]
    figures["bar / error"] = np.sqrt([(signals.stderr[rows] ** 2).mean() for rows in groups] / ours)
    figures["warned"] = [bool(signals.warnings)]
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    arguments = parser.parse_args()
    print("Squared errors over the default's, and its bands: on the scored series, then on all")
    for model in arguments.models:
        workload = MODELS[model]()
        runs = [one_seed(workload, seed, arguments.against) for seed in range(arguments.seeds)]
        print(f"{workload.name}: {workload.scored.sum()} of {len(workload.labels)} series scored")
        for name in runs[0]:
            means = np.mean([run[name] for run in runs], axis=0)
            print(f"  {name:<20}" + "".join(f"{mean:8.2f}" for mean in means), flush=True)


if __name__ == "__main__":
    main()
