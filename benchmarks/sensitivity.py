"""How much each constant of the joint model matters: move it down and up, and score the result."""

from __future__ import annotations

import argparse
import importlib
from collections.abc import Iterator
from unittest import mock

import numpy as np

import qiskit_csst as csst
from benchmarks import baselines
from qiskit_csst.planning.slices import choose_slices

CONSTANTS = {
    "joint.dictionary.OVERSAMPLING": (4, 16),
    "joint.dictionary.DECAY_RATIO": (1.5, 4),
    "joint.dictionary.WIDTH_RATIO": (2, 8),
    "joint.learning.FALSE_TERMS": (0.002, 0.05),
    "joint.learning.RAMP": (4, 16),
    "joint.scales.RUNG": (1.3, 2.5),
    "joint.scales.PRIOR_SERIES": (2, 8),
    "joint.pooling.ANGLE_COST": (1.25, 5),
    "joint.smooth.LENGTH_RATIO": (1.3, 2.5),
    "joint.stand_ins.MAX_LOSS": (1.12, 1.5),
    "joint.calibration.INFLATION_PRIOR": (0.4, 1.6),
    "joint.calibration.FAINT_CHANCE": (0.25, 0.75),
    "joint.fit.CROWD": (12, 48),
    "joint.fit.FEW_SLICES": (24, 96),
    "joint.band.ALIAS_COST": (5, 20),
    "weights.FALSE_DEPENDENCE": (0.002, 0.05),
    "weights.MAX_LOSS": (1.5, 4),
    "choice.HARD": (1.5, 4),
}


def problems(seed: int) -> Iterator[tuple[csst.Estimates, np.ndarray]]:
    """Yield frequencies of ±1 outcomes, for damped lines in few series and many, some alike."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 120)
    for num_series, copies, count, strided in [
        (1, 1, 30, 0),
        (3, 1, 24, 1),
        (12, 4, 50, 0),
        (60, 1, 60, 0),
    ]:
        poles = 1j * rng.uniform(0, count, 5) - rng.exponential(1.5, 5)
        phasors = rng.normal(size=(num_series, 5, 2)) @ [1, 1j] * rng.exponential(0.15, 5)
        truth = np.tile(np.tanh((phasors @ np.exp(np.outer(poles, times))).real), (copies, 1))
        slices = choose_slices(120, count, "spread", rng)
        if strided:
            slices = np.rint(np.linspace(0, 119, count)).astype(int)
        shots = rng.integers(50, 400, (len(truth), count))
        values = 2 * rng.binomial(shots, (1 + truth[:, slices]) / 2) / shots - 1
        stderr = np.sqrt((1 - values**2 + 4 / shots) / shots)
        yield csst.Estimates(values, stderr, times=times, slices=slices), truth


def score(cases: list[tuple[csst.Estimates, np.ndarray]]) -> np.ndarray:
    """Return each case's squared error and coverage."""
    figures = []
    for estimates, truth in cases:
        signals = baselines.quietly(estimates)
        errors = signals.values - truth
        figures.append([(errors**2).mean(), (np.abs(errors) <= 1.96 * signals.stderr).mean()])
    return np.transpose(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    cases = [case for seed in range(parser.parse_args().seeds) for case in problems(seed)]
    errors, covered = score(cases)
    print(f"As set, {covered.mean():.1%} is covered. Squared error over that as set, and coverage:")
    for path, trials in CONSTANTS.items():
        module, name = f"qiskit_csst.reconstruction.{path}".rsplit(".", 1)
        module, cells = importlib.import_module(module), []
        for value in trials:
            with mock.patch.object(module, name, value):
                changed, covered = score(cases)
            cells.append(
                f"{value}: {np.exp(np.log(changed / errors).mean()):.2f}, {covered.mean():.1%}"
            )
        print(f"{path} = {getattr(module, name):<6}", *cells, sep="   ", flush=True)


if __name__ == "__main__":
    main()
