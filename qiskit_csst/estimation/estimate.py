"""Expectation values of observables at every slice."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_csst._checks import check_choice, warn
from qiskit_csst._progress import map_in_order, progress
from qiskit_csst.estimation.correlations import CalibrationError, ShotNoise, bias_part
from qiskit_csst.estimation.estimator import Estimator, Reading
from qiskit_csst.estimation.evidence import Evidence, Floats, Integers, Survey
from qiskit_csst.estimation.least_squares import LeastSquares
from qiskit_csst.estimation.matched import Auto, Matched
from qiskit_csst.estimation.means import FromSnapshots, Mean, MedianOfMeans
from qiskit_csst.estimation.randomness import (
    check_fresh_settings,
    strays_from_ensemble,
    warn_of_other_ensemble,
)
from qiskit_csst.estimation.ranges import value_ranges
from qiskit_csst.estimation.readout import Calibration, calibrations_of, correction
from qiskit_csst.estimation.truncated import Truncated
from qiskit_csst.operators.observables import ObservablesLike, as_observables
from qiskit_csst.operators.states import StateLike, on_choi_state
from qiskit_csst.records.estimates import Estimates, with_errors
from qiskit_csst.records.shadows import Shadows
from qiskit_csst.uncertainty.errors import Errors, Part

EstimatorLike = str | Estimator | Callable[[Floats], Any]

ESTIMATORS: dict[str, Estimator] = {
    "auto": Auto(),
    "mean": Mean(),
    "matched": Matched(),
    "median_of_means": MedianOfMeans(),
    "truncated": Truncated(),
    "ls": LeastSquares(0),
    "rls": LeastSquares(),
}


def estimate(
    shadows: Shadows,
    observables: ObservablesLike,
    *,
    estimator: EstimatorLike = "auto",
    input_state: StateLike | None = None,
    correct_readout: bool = True,
    executor: Executor | None = None,
) -> Estimates:
    """Estimate observables, with standard errors, as arrays of (observables, slices).

    An observable that no setting measured is NaN with an infinite error, and a warning says so.
    The error of a calibration, and the bias of an estimator, are also given as `shared_stderr`.

    Args:
        shadows: From `run`, `load`, `read_shadows` or `Shadows.from_arrays`.
        observables: One, a sequence, or a dict by name of: label, `Pauli`, `SparsePauliOp`,
            `SparseObservable`, or Hermitian `Operator` or matrix of up to 10 qubits. They act on
            the measured qubits, or on the whole source with I on the others.
        estimator: "auto", "mean", "matched", "median_of_means", "truncated", "ls" or "rls"; a
            `MedianOfMeans`, `Truncated` or `LeastSquares`; or a function from the snapshots,
            (observables, settings), to values and standard errors.
        input_state: For shadows of a process: estimate the observables on its output for this
            input, not on its Choi state.
        correct_readout: Use the calibration, if the shadows have one. False gives raw estimates.
        executor: Spreads the slices over processes or a cluster, with the same result as without.
    """
    check_shadows(shadows)
    parsed = as_observables(observables)
    ranges = value_ranges(parsed)
    if input_state is not None:
        if not shadows.is_process:
            raise ValueError("input_state is for shadows of a process: plan with process(source).")
        parsed = on_choi_state(parsed, input_state, shadows.num_qubits // 2)
    survey = Survey.of(shadows, parsed.on_qubits(shadows.qubits, shadows.source_width))
    return read_slices(survey, as_estimator(estimator, shadows), ranges, correct_readout, executor)


def check_shadows(shadows: Shadows) -> None:
    if not isinstance(shadows, Shadows):
        raise TypeError(
            f"Expected Shadows, from run or Shadows.from_arrays, but got {type(shadows).__name__}."
        )


def as_estimator(estimator: EstimatorLike, shadows: Shadows) -> Estimator:
    if callable(estimator) and not isinstance(estimator, type):
        estimator = FromSnapshots(estimator)
    if not isinstance(estimator, Estimator):
        check_choice("estimator, unless it is an estimator object,", estimator, ESTIMATORS)
        estimator = ESTIMATORS[str(estimator)]
    if estimator.needs_random_settings and not shadows.ensemble.is_random:
        raise ValueError(
            f"This estimator needs independent random settings, which {shadows.ensemble} does not "
            "have. Use 'auto' or 'matched'."
        )
    return estimator


def read_slices(
    survey: Survey,
    estimator: Estimator,
    bounds: ArrayLike,
    correct_readout: bool,
    executor: Executor | None = None,
) -> Estimates:
    """Apply an estimator to each slice's evidence, and gather the parts of the error."""
    estimator = estimator.prepared(survey)
    calibrations = calibrations_of(survey.shadows, correct_readout)
    work = map_in_order(partial(_read, estimator, calibrations), survey, executor)
    readings, calibration_variances, strays = zip(
        *progress(work, "Estimating", len(survey)), strict=True
    )
    if any(strays):
        warn_of_other_ensemble(survey.shadows)
    elif estimator.needs_random_settings:
        check_fresh_settings(survey.shadows)

    def table(field: str) -> Floats:
        cells = np.empty((len(survey), len(survey.labels)))
        for column, reading in zip(cells, readings, strict=True):
            column[:] = getattr(reading, field)
        return np.ascontiguousarray(cells.T)

    values, variances, bias = table("values"), table("variances"), np.nan_to_num(table("bias"))
    values[table("blind").all(axis=1)] = np.nan
    noise = ShotNoise.of(survey, calibrations, estimator.deviations, table("scatter"), variances)
    parts = [Part(variances, noise)]
    if calibrations:
        pattern = CalibrationError(
            partial(_calibration_deviations, survey, calibrations), calibrations
        )
        parts.append(Part(np.column_stack(calibration_variances), pattern, shared=1.0))
    if bias[~np.isnan(values)].any():
        parts.append(bias_part(bias))

    half_width = worst_case = None
    if readings[0].half_widths is not None:
        if calibrations:
            warn(
                "No half_width is certified with an estimated calibration. Pass "
                "correct_readout=False."
            )
        else:
            half_width, worst_case = table("half_widths"), table("worst_case")
    errors = Errors(tuple(parts), worst_case)
    return as_estimates(survey, values, errors, bounds, bool(calibrations), half_width)


def as_estimates(
    survey: Survey,
    values: Floats,
    errors: Errors,
    bounds: ArrayLike,
    calibrated: bool,
    half_width: Floats | None = None,
) -> Estimates:
    """Build the result, and warn of what has no data."""
    estimates = with_errors(
        values,
        errors,
        times=survey.shadows.times,
        slices=survey.shadows.slices,
        labels=survey.labels,
        bounds=bounds,
        half_width=half_width,
    )
    if estimates.missing.any():
        label = estimates.labels[int(np.argmax(estimates.missing.any(axis=1)))]
        drowned = ", or readout errors left nothing of it" * calibrated
        warn(
            f"There is no data for {estimates.missing.sum()} of {estimates.values.size} estimates, "
            f"such as {label!r}: the settings did not measure it{drowned}. They are NaN, and "
            "marked in `missing`. Take more settings, or see budget for a better ensemble."
        )
    return estimates


def _read(
    estimator: Estimator, calibrations: list[Calibration], evidence: Evidence
) -> tuple[Reading, Floats | None, bool]:
    """Return the reading of whole observables, any calibration's variances, and a misfit flag."""
    constants, shared = evidence.observables.constants, None
    if calibrations:
        fix = correction(evidence, calibrations)
        constants = np.where(evidence.count_terms(np.isnan(fix.gains)) > 0, np.nan, constants)
        shared = (fix.deviations(evidence) ** 2).sum(axis=1)
        evidence = fix.applied(evidence)
    reading = estimator.read(evidence)
    strays = estimator.needs_random_settings and strays_from_ensemble(evidence)
    return reading._replace(values=reading.values + constants), shared, strays


def _calibration_deviations(
    survey: Survey, calibrations: list[Calibration], rows: Integers, column: int
) -> Floats:
    evidence = survey[column].select(rows)
    return correction(evidence, calibrations).deviations(evidence)
