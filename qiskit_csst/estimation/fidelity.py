"""Fidelity with a pure state or a unitary."""

from __future__ import annotations

from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SparseObservable, StabilizerState, Statevector

from qiskit_csst._checks import freeze
from qiskit_csst.dynamics.inputs import preparation
from qiskit_csst.dynamics.process import on_bell_pairs
from qiskit_csst.ensembles.local_bases import LocalBases
from qiskit_csst.estimation.estimate import (
    EstimatorLike,
    as_estimator,
    check_shadows,
    estimate,
    estimates_of,
)
from qiskit_csst.estimation.evidence import Survey
from qiskit_csst.estimation.matched import Auto
from qiskit_csst.estimation.means import FromSnapshots, Mean, MedianOfMeans
from qiskit_csst.estimation.stabilizer_overlap import StabilizerTarget
from qiskit_csst.operators.dense import MAX_DENSE_QUBITS
from qiskit_csst.operators.evolution_gates import with_product_formulas
from qiskit_csst.operators.observables import as_observables
from qiskit_csst.operators.states import (
    StateLike,
    as_density_matrix,
    check_one_reading,
    product_label,
    state_width,
)
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.records.shadows import Shadows


def fidelity(
    shadows: Shadows,
    state: StateLike,
    *,
    estimator: EstimatorLike = "auto",
    correct_readout: bool = True,
    mitigate: bool | None = None,
) -> Estimates:
    """Estimate ⟨ψ|ρ|ψ⟩ at every slice, for a pure state ψ of the measured qubits.

    Any state works up to 10 qubits. Beyond that it must be a stabilizer state (a Clifford circuit,
    a label, a `Clifford` or a `StabilizerState`) and the ensemble global; no matrix is built.
    With bases X, Y, Z it may be a product state such as "0110", which is then counted.

    The method is that of [Huang, Kueng and Preskill](https://arxiv.org/abs/2002.08953).

    Args:
        shadows: From `run` or `load`.
        state: ψ, as a label, circuit, `Statevector`, `StabilizerState`, `Clifford` or array.
        estimator: As in `estimate`.
        correct_readout: Use the calibration, if the shadows have one.
        mitigate: As in `estimate`.

    Returns:
        `Estimates` with the row "fidelity".

    Example:
        >>> import qiskit_csst as csst
        >>> shadows = csst.run(csst.plan("01", num_settings=500, seed=1), seed=1)
        >>> csst.fidelity(shadows, "01").values
        array([[1.]])
    """
    check_shadows(shadows)
    n = shadows.num_qubits
    if n <= MAX_DENSE_QUBITS or state_width(state) != n:
        projector = as_density_matrix(state, n)
        if not np.isclose(np.vdot(projector, projector).real, 1, atol=1e-6):
            raise ValueError(
                "fidelity needs a pure state, but got a mixed one. For the overlap tr(ρσ), pass "
                "its matrix to estimate; for Uhlmann's fidelity, use density_matrix."
            )
        observable = as_observables({"fidelity": projector})
        survey = Survey.of(shadows, observable.on_qubits(shadows.qubits, shadows.source_width))
        return estimates_of(
            survey, as_estimator(estimator, shadows), (0, 1), correct_readout, mitigate
        )

    clifford = _as_clifford(state)
    if isinstance(shadows.ensemble, LocalBases) and (label := product_label(clifford)):
        found = estimate(
            shadows,
            {"fidelity": SparseObservable(label)},
            estimator=estimator,
            correct_readout=correct_readout,
            mitigate=mitigate,
        )
        freeze(found, bounds=np.array([[0.0, 1.0]]))
        return found
    check_one_reading(clifford, shadows.qubits, shadows.source_width)
    target = StabilizerTarget(clifford)
    target.check_reach(shadows.ensemble)
    method = as_estimator(estimator, shadows)
    if not isinstance(method, (Auto, Mean, MedianOfMeans, FromSnapshots)):
        raise ValueError(
            f"Above {MAX_DENSE_QUBITS} qubits most of a state's Paulis are never measured, so the "
            f"estimator must be 'auto', 'mean' or 'median_of_means', but got {estimator!r}."
        )
    survey = Survey(shadows, ("fidelity",), partial(target.evidence, shadows=shadows))
    method = Mean() if isinstance(method, Auto) else method
    return estimates_of(survey, method, (0, 1), correct_readout, mitigate)


def process_fidelity(
    shadows: Shadows,
    target: QuantumCircuit | Operator | Clifford | np.ndarray,
    *,
    estimator: EstimatorLike = "auto",
    correct_readout: bool = True,
) -> Estimates:
    """Estimate the fidelity of a process's Choi state with that of a unitary, at every slice.

    Any unitary works up to 5 qubits; beyond that, Cliffords with a global ensemble. Process
    shadows follow [Levy, Luo and Clark](https://arxiv.org/abs/2110.02965).

    Args:
        shadows: Of a `process`.
        target: The unitary, as a circuit, gate, `Operator`, `Clifford` or array.
        estimator: As in `estimate`.
        correct_readout: Use the calibration, if the shadows have one.

    Returns:
        `Estimates` with the row "fidelity".

    Example:
        >>> import qiskit_csst as csst
        >>> from qiskit import QuantumCircuit
        >>> gate = QuantumCircuit(1)
        >>> _ = gate.h(0)
        >>> shadows = csst.run(csst.plan(csst.process(gate), num_settings=500))
        >>> csst.process_fidelity(shadows, gate).values.round(2)
        array([[1.]])
    """
    check_shadows(shadows)
    if not shadows.is_process:
        raise ValueError(
            "These shadows are of a state. Plan with process(source), or use fidelity."
        )
    n = shadows.num_qubits // 2
    if isinstance(target, Gate):
        gate, target = target, QuantumCircuit(target.num_qubits)
        target.append(gate, target.qubits)
    if not isinstance(target, (QuantumCircuit, Clifford)):
        target = Operator(target)
    if target.num_qubits != n:
        raise ValueError(f"Expected a unitary on {n} qubits, but it acts on {target.num_qubits}.")
    if isinstance(target, Operator):
        if not target.is_unitary():
            raise ValueError("The target of process_fidelity must be unitary, but is not.")
        choi = Statevector(target.data.T.ravel() / 2 ** (n / 2))
    else:
        choi = on_bell_pairs(target.to_circuit() if isinstance(target, Clifford) else target)
    return fidelity(shadows, choi, estimator=estimator, correct_readout=correct_readout)


def _as_clifford(state: StateLike) -> Clifford:
    try:
        if isinstance(state, (str, QuantumCircuit)):
            return Clifford(with_product_formulas(preparation(state)))
        if isinstance(state, (Clifford, StabilizerState)):
            return StabilizerState(state).clifford
    except QiskitError:
        pass
    raise ValueError(
        f"Above {MAX_DENSE_QUBITS} qubits the target must be a stabilizer state, given as a "
        f"circuit, label, Clifford or StabilizerState, but this {type(state).__name__} is none."
    )
