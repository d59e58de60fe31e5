"""The overlap between the states of two runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_csst._arrays import Integers
from qiskit_csst._checks import warn
from qiskit_csst._progress import progress
from qiskit_csst._threads import one_blas_thread
from qiskit_csst.ensembles.base import visible_probability
from qiskit_csst.estimation.correlations import seed_of
from qiskit_csst.estimation.evidence import Survey
from qiskit_csst.estimation.mitigated import check_unmitigated
from qiskit_csst.estimation.randomness import check_fresh_settings
from qiskit_csst.estimation.reading import as_estimates
from qiskit_csst.estimation.readout import Calibration, Correction, calibrations_of, correction
from qiskit_csst.estimation.subsystems import all_paulis, as_subsystem, check_widths
from qiskit_csst.estimation.supports.draws import Matching
from qiskit_csst.estimation.supports.pairing import Pair, may_share_shots
from qiskit_csst.estimation.supports.products import GROUPS, product, summed, supports_of, z_strings
from qiskit_csst.estimation.u_statistics import Statistic, as_table
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.records.shadows import Shadows

# The two runs that each row multiplies.
_ROWS = {"overlap": (0, 1), "first purity": (0, 0), "second purity": (1, 1)}


def overlap(
    first: Shadows,
    second: Shadows,
    qubits: Sequence[int] | None = None,
    *,
    purities: bool = False,
    correct_readout: bool = True,
    mitigate: bool | None = None,
) -> Estimates:
    """Estimate tr ρσ between the states of two runs, on up to 10 qubits, without bias.

    The runs may have any local ensembles that see X, Y and Z, with the same settings or different
    ones. With few settings of many shots, the same ones are far better, as [Elben et
    al.](https://arxiv.org/abs/1909.01282) use to compare two devices.

    Args:
        first: The run of ρ.
        second: The run of σ. The result has the times that both measured.
        qubits: Among the measured ones of each run, all by default.
        purities: Add rows for tr ρ² and tr σ², whose errors move with the overlap's, so that
            `derive` can give a fidelity.
        correct_readout: Use each run's calibration, if it has one.
        mitigate: An overlap is not mitigated. False accepts that for a run with mitigation.

    Returns:
        `Estimates` with the row "overlap", and if asked "first purity" and "second purity".

    Example:
        >>> import qiskit_csst as csst
        >>> options = {"ensemble": "local_haar", "num_settings": 100, "shots_per_setting": 1000}
        >>> zero, plus = (csst.run(csst.plan(state, **options)) for state in ("00", "0+"))
        >>> csst.overlap(zero, plus).values.round(1)
        array([[0.5]])
    """
    chosen = as_subsystem(first, qubits)
    if len(as_subsystem(second, qubits)) != len(chosen):
        raise ValueError(
            f"The runs measured {first.num_qubits} and {second.num_qubits} qubits. Say with "
            "`qubits` which of them to compare."
        )
    check_widths({"overlap": chosen})
    _check_pairing(first, second, chosen)
    for shadows in (first, second):
        _check_local(shadows, chosen)
    check_unmitigated(
        first if any(first.variants) else second, mitigate, correct_readout, "Overlaps"
    )
    runs = [_Run.of(one, chosen, correct_readout) for one in _at_common_times(first, second)]
    labels = tuple(_ROWS)[: 3 if purities else 1]
    slices = progress(range(len(runs[0].survey)), "Estimating")
    columns, on_chance = zip(*(_read(runs, at, chosen, labels) for at in slices), strict=True)
    for run in runs if any(on_chance) else ():
        check_fresh_settings(run.survey.shadows)
    calibrations = [run.calibrations for run in runs]
    seed = seed_of(first.records[0].bits) + seed_of(second.records[0].bits)
    table = as_table(columns, calibrations, seed)
    bounds = [(0 if label == "overlap" else 0.5 ** len(chosen), 1) for label in labels]
    return as_estimates(replace(runs[0].survey, labels=labels), table, bounds, any(calibrations))


@dataclass(frozen=True, eq=False)
class _Run:
    survey: Survey
    calibrations: list[Calibration]
    matching: Matching

    @classmethod
    def of(cls, shadows: Shadows, qubits: Integers, correct_readout: bool) -> _Run:
        stand_ins = z_strings({"overlap": qubits}, shadows.num_qubits)
        calibrations = calibrations_of(shadows, correct_readout)
        return cls(Survey.of(shadows, stand_ins), calibrations, Matching.of(shadows, qubits))

    def fix(self, column: int) -> Correction | None:
        if not self.calibrations:
            return None
        evidence = self.survey[column]
        # Runs of shots do not show what their setting's twirl did to them all.
        share = (self.matching.runs > 1) / (evidence.probability * evidence.record.num_settings)
        return correction(evidence, self.calibrations).with_twirls(share)


@one_blas_thread()
def _read(
    runs: list[_Run], column: int, qubits: Integers, labels: Sequence[str]
) -> tuple[list[Statistic], bool]:
    """Return the rows at one slice, and whether they count on the settings being random."""
    shadows = [run.survey.shadows for run in runs]
    whole = [one.records[column] for one in shadows]
    seeds = (0, int(not may_share_shots(*whole)))
    cut = [runs[side].matching.applied(whole[side], seeds[side]) for side in (0, 1)]
    both = Pair.of([record for record, _ in cut], [one.ensemble for one in shadows], GROUPS)
    pairs = [both, Pair.with_itself(both.first), Pair.with_itself(both.second)]
    supports, fixes = supports_of(qubits), [run.fix(column) for run in runs]
    terms, statistics, on_chance = np.arange(len(supports)), [], False
    for label, pair in zip(labels, pairs, strict=False):
        sides = _ROWS[label]
        own = [cut[side][1] for side in sides]
        within = not any(shadows[side].is_process for side in sides)
        products = [product(pair, support, own, within) for support in supports]
        statistics.append(summed(products, np.ones(len(terms)), terms, fixes, sides))
        on_chance |= any(one.jump for one in products)
    return statistics, on_chance


def _check_pairing(first: Shadows, second: Shadows, qubits: Integers) -> None:
    """Other qubits may well be meant. The same ones in other places are more likely a slip."""
    mine, theirs = ([one.qubits[place] for place in qubits] for one in (first, second))
    if mine != theirs and (set(mine) <= set(second.qubits) or set(theirs) <= set(first.qubits)):
        warn(
            f"The overlap pairs the source qubits {mine} of the first run with {theirs} of the "
            "second, since `qubits` counts among the measured ones. To compare like with like, "
            "plan both runs with the same qubits in the same order."
        )


def _check_local(shadows: Shadows, qubits: Integers) -> None:
    if not shadows.ensemble.is_local:
        raise ValueError(
            f"An overlap needs local ensembles, but got {shadows.ensemble}. Measure with "
            "'local_pauli' or 'local_haar', or pass one run's density_matrix to estimate."
        )
    singles = all_paulis({str(qubit): qubit[None] for qubit in qubits}, shadows.num_qubits)
    visible_probability(shadows.ensemble, replace(singles, labels=("overlap",) * len(qubits)))


def _at_common_times(first: Shadows, second: Shadows) -> list[Shadows]:
    mine, theirs = (one.times[one.slices] for one in (first, second))
    order = np.argsort(theirs)
    tolerance = 1e-9 * np.abs(first.times).max()
    nearest = order[np.minimum(theirs[order].searchsorted(mine - tolerance), len(order) - 1)]
    (kept,) = np.nonzero(np.abs(theirs[nearest] - mine) <= tolerance)
    advice = "Plan both with the same times, and with slices=experiment.slices for the second."
    if not len(kept):
        raise ValueError(
            f"An overlap compares two runs at the same times, but {first} and {second} measured "
            f"none in common. {advice}"
        )
    if len(kept) < max(len(mine), len(theirs)):
        warn(
            f"The runs measured {len(mine)} and {len(theirs)} slices, and the overlap has only "
            f"the {len(kept)} that they share. {advice}"
        )
    return [
        replace(
            one, slices=one.slices[own], records=tuple(one.records[i] for i in own), variants=()
        )
        for one, own in ((first, kept), (second, nearest[kept]))
    ]
