"""How honest the error bars are, on problems drawn at random. It reports the worst cases."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass, replace

import numpy as np

import qiskit_csst as csst
from benchmarks.problems import ENOUGH_MATCHES, Problem, draw_problem

REPEATS = 200
# Among hundreds of cases some cover too little by luck, so a low one is measured afresh, longer.
SUSPECT, LONGER = 0.92, 5
# Slices that share a calibration share its error, so coverage is counted over runs this short.
SLICES_PER_CALIBRATION = 4


@dataclass(frozen=True)
class Outcome:
    """What repeats of one problem showed. Slices with no data are left out.

    Attributes:
        coverage: The share of slices within 1.96 bars of the truth.
        scatter: The root mean square error.
        bar: The median error bar.
        drift: The error of the mean over slices, in bars that keep the shared part whole.
        warning: The first one, if any.
    """

    problem: Problem
    coverage: float
    scatter: float
    bar: float
    drift: float
    warning: str | None

    @property
    def well_posed(self) -> bool:
        """Whether every term has enough matches, and an entropy is 4 scatters inside its range."""
        problem = self.problem
        if problem.question.name.startswith("entropy"):
            most = np.log2(len(problem.question.terms) + 1) / 2
            if not min(problem.truth, most - problem.truth) > 4 * self.scatter:
                return False
        return problem.fewest_matches >= ENOUGH_MATCHES

    @property
    def bar_ratio(self) -> float:
        """NaN for a state that always gives the exact answer, which no data can prove."""
        return self.bar / self.scatter if self.scatter > 1e-9 else np.nan

    def __str__(self) -> str:
        return (
            f"| {self.problem} | {self.problem.fewest_matches:.3g} | {self.coverage:.1%} | "
            f"{self.bar_ratio:.2f} | {self.drift:+.1f} | {(self.warning or '')[:30]} |"
        )


def try_out(problem: Problem, repeats: int, rng: np.random.Generator) -> Outcome:
    shadows = problem.measure(repeats, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", csst.CsstWarning)
        whole = problem.question.estimate(problem.misread(shadows, rng))
        runs = [whole]
        if problem.readout_errors is not None:
            cuts = np.array_split(np.arange(repeats), repeats // SLICES_PER_CALIBRATION)
            parts = (
                replace(shadows, slices=cut, records=shadows.records[cut[0] : cut[-1] + 1])
                for cut in cuts
            )
            runs = [problem.question.estimate(problem.misread(part, rng)) for part in parts]
    warning = next((str(w.message) for w in caught if w.category is csst.CsstWarning), None)
    errors = np.hstack([run.values[~run.missing] for run in runs]) - problem.truth
    bars = np.hstack([run.stderr[~run.missing] for run in runs])
    if not len(errors) or whole.missing.all():
        return Outcome(problem, np.nan, np.nan, np.nan, np.nan, warning)
    return Outcome(
        problem,
        coverage=float(np.mean(np.abs(errors) <= 1.96 * bars + 1e-12)),
        scatter=float(np.sqrt(np.mean(errors**2))),
        bar=float(np.median(bars)),
        drift=drift_of_mean(whole, problem.truth),
        warning=warning,
    )


def drift_of_mean(estimates: csst.Estimates, truth: float) -> float:
    """The error of the mean over slices, over a bar in which only the unshared part averages."""
    kept = ~estimates.missing
    total = np.mean(estimates.stderr[kept] ** 2)
    shared = 0 if estimates.shared_stderr is None else np.mean(estimates.shared_stderr[kept] ** 2)
    bar = np.sqrt((total - shared) / kept.sum() + shared)
    return float((estimates.values[kept].mean() - truth) / max(bar, 1e-12))


def judge(problem: Problem, rng: np.random.Generator, repeats: int = REPEATS) -> Outcome:
    outcome = try_out(problem, repeats, rng)
    return try_out(problem, LONGER * repeats, rng) if outcome.coverage < SUSPECT else outcome


def report(outcomes: list[Outcome], worst: int = 6) -> None:
    quiet = [outcome for outcome in outcomes if outcome.warning is None]
    posed = [outcome for outcome in outcomes if outcome.well_posed]
    scattered = [outcome for outcome in posed if np.isfinite(outcome.bar_ratio)]
    ratios = np.array([outcome.bar_ratio for outcome in scattered])
    print(
        f"{len(outcomes)} cases, {len(posed)} well posed, of which "
        f"{sum(outcome.warning is not None for outcome in posed)} warn.\n"
        f"Of {len(quiet)} that do not warn, {sum(o.coverage < 0.9 for o in quiet)} cover under "
        f"90%, and in {sum(abs(o.drift) > 1.96 for o in quiet)} the mean is outside its 95% bar.\n"
        f"Bar over scatter, in {len(ratios)} well-posed cases that scatter: within 1.3 in "
        f"{np.mean(np.abs(np.log(ratios)) < np.log(1.3)):.0%}; 5th, 50th and 95th percentile "
        f"{np.percentile(ratios, [5, 50, 95]).round(2)}."
    )
    tables = {
        "Lowest coverage": sorted(quiet, key=lambda o: o.coverage),
        "Lowest coverage with a warning": sorted(
            (o for o in outcomes if o.warning and o.coverage >= 0), key=lambda o: o.coverage
        ),
        "Mean furthest off": sorted(quiet, key=lambda o: -abs(o.drift)),
        "Widest bars": sorted(scattered, key=lambda o: -o.bar_ratio),
        "Well posed, and warns": [outcome for outcome in posed if outcome.warning],
    }
    for title, rows in tables.items():
        print(f"\n| {title} | Fewest matches | Covers | Bar / scatter | Mean off by | Warning |")
        print("|---" * 6 + "|", *rows[:worst], sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=80)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    seeds = ([options.seed, case] for case in range(options.cases))
    report([judge(draw_problem(seed), np.random.default_rng([*seed, 1])) for seed in seeds])


if __name__ == "__main__":
    main()
