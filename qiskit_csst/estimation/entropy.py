"""Second Rényi entropies, and what the logarithm and clipping do to their errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_csst._arrays import Floats
from qiskit_csst._checks import freeze, warn
from qiskit_csst.estimation.correlations import bias_part
from qiskit_csst.estimation.purity import purities
from qiskit_csst.estimation.subsystems import as_subsystem, windows
from qiskit_csst.records.estimates import Estimates, with_errors
from qiskit_csst.records.shadows import Shadows
from qiskit_csst.uncertainty.errors import Z95, Errors
from qiskit_csst.uncertainty.propagation import Rows, propagate

_QUANTILES = 64  # Of a Gaussian, over which a bias is averaged. They give it to 1%.


def renyi_entropy(
    shadows: Shadows,
    qubits: Sequence[int] | None = None,
    *,
    window: int | None = None,
    correct_readout: bool = True,
    mitigate: bool | None = None,
) -> Estimates:
    """Estimate −log₂ tr ρ², in bits, of up to 10 `qubits` of the shadows at every slice.

    A noisy purity is first brought into its physical range. The result's `clipped` says where,
    and a warning says how often. The bias from that and from the logarithm is in `shared_stderr`.

    Random measurements first gave it in [Brydges et al.](https://arxiv.org/abs/1806.05747)

    Args:
        shadows: From `run` or `load`.
        qubits: Among the measured ones, all by default.
        window: Take `qubits` as a chain of any length, and give a row for every run of so many.
        correct_readout: Use the calibration, if the shadows have one.
        mitigate: As in `estimate`.

    Returns:
        `Estimates`, with one row or with one for each window.

    Example:
        >>> import qiskit_csst as csst
        >>> from qiskit.quantum_info import Statevector
        >>> shadows = csst.run(csst.plan(Statevector([0.6, 0, 0, 0.8]), num_settings=4000))
        >>> csst.renyi_entropy(shadows, [0]).values.round()
        array([[1.]])
    """
    from scipy.special import ndtri

    subsystems = windows(shadows, qubits, window, "Rényi entropy")
    found = purities(shadows, subsystems, correct_readout, mitigate)
    size = len(next(iter(subsystems.values())))

    def entropy(purities: Floats) -> Floats:
        return np.abs(np.log2(np.clip(purities, 2.0**-size, 1)))

    physical = np.clip(found.values, 2.0**-size, 1)
    clipped = (physical != found.values) & ~found.missing
    if clipped.any():
        warn(
            f"At {clipped.sum()} of {clipped.size} slices the noisy purity lay outside its range, "
            f"so the entropy was clipped to between 0 and {size} bits; see `clipped`. To "
            "reconstruct without that bias, use the purity."
        )
    values, spread = entropy(physical), np.where(found.missing, np.nan, found.stderr)
    normal = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)[:, None, None]
    moved = entropy(physical + normal * spread) - values
    # The purity's 95% interval maps to a lopsided one, and the bar must reach its farther end.
    ends = entropy(physical + np.array([-Z95, Z95])[:, None, None] * spread)
    bars = np.abs(ends - values).max(axis=0) / Z95
    parts = found._errors.scaled(-bars / spread).parts
    result = with_errors(
        values,
        Errors((*parts, bias_part(moved.mean(axis=0)))),
        times=found.times,
        slices=found.slices,
        labels=found.labels,
        bounds=(0, size),
        clipped=clipped,
    )
    if (report := found.mitigation) is not None:
        freeze(result, mitigation=report.showing(result, raw=entropy(report.raw)))
    return result


def mutual_information(
    shadows: Shadows,
    first: Sequence[int] | int,
    second: Sequence[int] | int,
    *,
    correct_readout: bool = True,
    mitigate: bool | None = None,
) -> Estimates:
    """Estimate S(A) + S(B) − S(AB) from second Rényi entropies, in bits, at every slice.

    The three purities share their shots, and the error bar counts that. The bias of the logarithm
    is in `shared_stderr`. Unlike the von Neumann one, this quantity can be negative.
    It is the one that [Brydges et al.](https://arxiv.org/abs/1806.05747) measured on trapped ions.

    Args:
        shadows: From `run` or `load`.
        first: The qubits of A, among the measured ones.
        second: Those of B. Together they are 10 at most, and none is in both.
        correct_readout: Use the calibration, if the shadows have one.
        mitigate: As in `estimate`.

    Returns:
        `Estimates` with the row "mutual information".

    Example:
        >>> import qiskit_csst as csst
        >>> from qiskit.quantum_info import Statevector
        >>> shadows = csst.run(csst.plan(Statevector([0.6, 0, 0, 0.8]), num_settings=4000))
        >>> csst.mutual_information(shadows, 0, 1).values.round()
        array([[2.]])
    """
    a, b = as_subsystem(shadows, first, "first"), as_subsystem(shadows, second, "second")
    if (common := np.intersect1d(a, b)).size:
        raise ValueError(f"first and second must share no qubit, but both have {common[0]}.")
    label = "mutual information"
    subsystems = {"first purity": a, "second purity": b, label: np.concatenate([a, b])}
    found = purities(shadows, subsystems, correct_readout, mitigate)

    def information(purities: Floats) -> Floats:
        # Noise may take a purity out of its range, and only a logarithm's need for one is met.
        of_a, of_b, of_both = np.log2(np.maximum(purities, found.bounds[:, :1] / 2))
        return np.asarray([of_both - of_a - of_b])

    def function(rows: Mapping[str, Floats]) -> dict[str, Floats]:
        return {label: np.nan_to_num(information(np.array([rows[name] for name in rows]))[0])}

    errors = propagate(function, Rows(found.values, found.labels), found._errors).errors
    bounds = (-len(a) - len(b), 2 * min(len(a), len(b)))
    result = with_errors(
        information(found.values),
        errors,
        times=found.times,
        slices=found.slices,
        labels=[label],
        bounds=bounds,
        axis=found.axis,
    )
    if (report := found.mitigation) is not None:
        freeze(result, mitigation=report.of_rows([2]).showing(result, information(report.raw)))
    return result
