"""Whether the slices can follow a Hamiltonian's frequencies."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Barrier, Gate
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_csst._checks import warn
from qiskit_csst._threads import one_blas_thread
from qiskit_csst._visibility import visible_frequency
from qiskit_csst.dynamics.lindblad import LindbladSource
from qiskit_csst.dynamics.sources import Source
from qiskit_csst.operators.dense import MAX_DENSE_QUBITS, Complex
from qiskit_csst.operators.evolution_gates import with_product_formulas

_NEGLIGIBLE = 1e-3
_FEWEST_IN_A_SERIES = 8


def warn_of_aliasing(source: Source, times: NDArray[np.float64], slices: NDArray[np.int64]) -> None:
    """Warn if the source oscillates faster than the slices can tell from slower frequencies."""
    hamiltonian = source.hamiltonian
    if hamiltonian is None or len(times) < 3:
        return
    # A few scattered slices are snapshots and no series, so there only the grid is judged.
    is_strided = len(slices) > 3 and not np.ptp(np.diff(slices))
    measured = times[slices] if is_strided or len(slices) >= _FEWEST_IN_A_SERIES else times
    ceiling = 2 * np.abs(hamiltonian.coeffs).sum()
    if ceiling <= np.pi / np.diff(measured).max():
        return
    if ceiling <= (visible := visible_frequency(measured, times)):
        return
    state = _initial_state(source) if hamiltonian.num_qubits <= MAX_DENSE_QUBITS else None
    fastest = _local_frequency(hamiltonian) if state is None else _widest_gap(hamiltonian, state)
    if fastest <= visible:
        return
    step, needed = np.diff(times).max(), np.pi / fastest
    if np.isclose(visible, np.pi / step, rtol=0.02):
        limit = f"a step of {step:.3g} resolves"
        advice = f"Use a step under {needed:.3g}; a finer grid costs no shots."
    else:
        limit = f"these {len(measured)} slices resolve"
        grid = f", from a grid with a step under {needed:.3g}" * bool(step > needed)
        advice = f"Take more slices, or let num_slices draw irregular ones{grid}."
    warn(
        f"The Hamiltonian has angular frequencies up to about {fastest:.3g}, but {limit} only "
        f"{visible:.3g}: faster ones will alias, and pass for slower ones. {advice}"
    )


def _initial_state(source: Source) -> Complex | None:
    if isinstance(source, LindbladSource):
        return source.initial_state
    circuit = with_product_formulas(source(0))
    unitary = all(isinstance(item.operation, (Gate, Barrier)) for item in circuit.data)
    return Statevector(circuit).data if unitary else None


@one_blas_thread()
def _widest_gap(hamiltonian: SparsePauliOp, state: Complex) -> float:
    """The frequency above which pairs of levels hold a negligible share of the state."""
    energies, modes = np.linalg.eigh(hamiltonian.to_matrix())
    if state.ndim == 1:
        weights = np.abs(state @ modes.conj()) ** 2
    else:
        weights = (modes.conj() * (state @ modes)).sum(axis=0).real
    gaps = np.abs(energies[:, None] - energies).ravel()
    order = np.argsort(-gaps)
    share = np.cumsum(np.outer(weights, weights).ravel()[order])
    return float(gaps[order[np.argmax(share > _NEGLIGIBLE)]])


def _local_frequency(hamiltonian: SparsePauliOp) -> float:
    """How fast one qubit can turn. The full bandwidth grows with size, but is not seen locally."""
    acts = hamiltonian.paulis.x | hamiltonian.paulis.z
    return 2 * float((np.abs(hamiltonian.coeffs) @ acts).max())
