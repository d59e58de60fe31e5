"""A pure state as a product of matrices, which knows how much of it was cut off."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import rustworkx
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_csst._arrays import Complex, Floats, Integers
from qiskit_csst._threads import one_blas_thread
from qiskit_csst.operators.dense import PAULI_MATRICES
from qiskit_csst.operators.pauli_table import PauliTable
from qiskit_csst.simulation.checkpoints import Checkpoints, prefix_keys
from qiskit_csst.simulation.steps import Step, coupling_graph, swapped

# Schmidt coefficients below this are dropped as rounding: each holds 10⁻¹⁸ of the state.
_ROUNDING = 1e-9
_RECENT: Checkpoints[_Chain] = Checkpoints(max_bytes=2**27)


@dataclass(frozen=True, eq=False)
class MatrixProduct:
    """A normalized state in right-canonical form.

    Attributes:
        tensors: (left bond, 2, right bond) for each site.
        sites: The site of each qubit.
        discarded: The weight that each truncation cut off.
    """

    tensors: list[Complex]
    sites: Integers
    discarded: list[float]

    @property
    def error_bound(self) -> float:
        """The most by which truncation can have moved the value of a Pauli."""
        angle = np.arcsin(np.sqrt(self.discarded)).sum()
        return float(2 * np.sin(min(angle, np.pi / 2)))

    @one_blas_thread()
    def values(self, paulis: PauliTable) -> Floats:
        """Return each Pauli's value. Strings that begin alike share that part of the work."""
        letters = paulis.letters[:, np.argsort(self.sites)]
        ends = ((letters != 0) * np.arange(1, len(self.tensors) + 1)).max(axis=1)
        values = np.ones(len(paulis))
        pending = [(0, np.ones((1, 1), complex), np.flatnonzero(ends))]
        while pending:
            site, left, rows = pending.pop()
            tensor = self.tensors[site]
            ket = np.tensordot(left, tensor, 1)
            for letter in np.unique(letters[rows, site]):
                chosen = rows[letters[rows, site] == letter]
                right = np.tensordot(tensor.conj(), PAULI_MATRICES[letter] @ ket, ((0, 1), (0, 1)))
                values[chosen] = right.trace().real
                if len(unfinished := chosen[ends[chosen] > site + 1]):
                    pending.append((site + 1, right, unfinished))
        return values


@one_blas_thread()
def matrix_product(
    steps: Sequence[Step], num_qubits: int, max_bond: int, *, truncate: bool = False
) -> MatrixProduct | None:
    """Apply unitaries to the zero state. Past `max_bond`, truncate or else return None."""
    sites = _sites(steps, num_qubits)
    keys = prefix_keys(f"{max_bond}{sites.tolist()}".encode(), steps, stride=3 * num_qubits)
    done, held = _RECENT.furthest(keys)
    chain = held.copy() if held else _Chain(num_qubits, max_bond)
    for count, (qubits, matrix) in enumerate(steps[done:], done + 1):
        places = sites[list(qubits)].tolist()
        if len(places) == 1:
            chain.tensors[places[0]] = matrix @ chain.tensors[places[0]]
        else:
            chain.apply(matrix if places[0] < places[1] else swapped(matrix), *sorted(places))
        if chain.discarded and not truncate:
            return None
        if count in keys and not chain.discarded:
            _RECENT.keep(keys[count], chain.copy(), sum(one.nbytes for one in chain.tensors))
    chain.move_centre(0)
    return MatrixProduct(chain.tensors, sites, chain.discarded)


def singular_values(matrix: NDArray[np.generic]) -> tuple[Complex, Floats, Complex]:
    """Return the thin SVD. LAPACK's fast routine now and then fails on equal singular values."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)  # type: ignore[arg-type]
    except np.linalg.LinAlgError:
        u, s, vh = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


class _Chain:
    """Tensors that are isometries towards `centre`, so that a cut there loses the least."""

    def __init__(self, length: int, max_bond: int) -> None:
        self.tensors: list[Complex] = [np.array([1, 0], complex).reshape(1, 2, 1)] * length
        self.discarded: list[float] = []
        self._centre, self._max_bond = 0, max_bond

    def copy(self) -> _Chain:
        """Tensors are replaced and never changed, so the copy can share them."""
        twin = copy.copy(self)
        twin.tensors, twin.discarded = list(self.tensors), list(self.discarded)
        return twin

    def apply(self, gate: Complex, first: int, last: int) -> None:
        """Write the gate as a sum of products, thread the sum through the bonds, and compress."""
        self.move_centre(min(max(self._centre, first), last))
        u, s, vh = singular_values(gate.reshape(2, 2, 2, 2).transpose(1, 3, 0, 2).reshape(4, 4))
        rank = int((s > 1e-14).sum())
        lows, highs = (u * s).T[:rank].reshape(-1, 2, 2), vh[:rank].reshape(-1, 2, 2)
        for site in range(first, last + 1):
            tensor = self.tensors[site]
            if site == first:
                wider = np.einsum("kij,ajb->aikb", lows, tensor).reshape(len(tensor), 2, -1)
            elif site == last:
                wider = np.einsum("kij,ajb->kaib", highs, tensor)
            else:
                wider = np.einsum("kl,aib->kailb", np.eye(rank), tensor)
            self.tensors[site] = wider.reshape(len(tensor) * (1 if site == first else rank), 2, -1)
        self._centre = first
        self.move_centre(last)
        for site in range(last, first, -1):
            u, s, vh = singular_values(self.tensors[site].reshape(len(self.tensors[site]), -1))
            if (kept := int((s > _ROUNDING).sum())) > self._max_bond:
                kept = self._max_bond
                self.discarded.append(float((s[kept:] ** 2).sum() / (s**2).sum()))
            self.tensors[site] = vh[:kept].reshape(kept, 2, -1)
            weighted = u[:, :kept] * (s[:kept] / np.linalg.norm(s[:kept]))
            self.tensors[site - 1] = np.tensordot(self.tensors[site - 1], weighted, 1)
        self._centre = first

    def move_centre(self, target: int) -> None:
        tensors = self.tensors
        for site in range(self._centre, target):
            q, r = np.linalg.qr(tensors[site].reshape(2 * len(tensors[site]), -1))
            tensors[site] = q.reshape(len(tensors[site]), 2, -1)
            tensors[site + 1] = np.tensordot(r, tensors[site + 1], 1)
        for site in range(self._centre, target, -1):
            q, r = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
            tensors[site] = q.T.reshape(len(r), 2, -1)
            tensors[site - 1] = np.tensordot(tensors[site - 1], r.T, 1)
        self._centre = target


def _sites(steps: Sequence[Step], num_qubits: int) -> Integers:
    """Line the qubits up, in whichever of a few ways has the fewest gates across its cuts."""
    pairs = np.array([qubits for qubits, _ in steps if len(qubits) == 2], int).reshape(-1, 2)
    adjacency = rustworkx.graph_adjacency_matrix(coupling_graph(steps, num_qubits))

    def cost(sites: Integers) -> float:
        starts, stops = (np.bincount(e, minlength=num_qubits) for e in np.sort(sites[pairs]).T)
        return float(np.logaddexp2.reduce(np.cumsum(starts - stops).astype(float)))

    banded = reverse_cuthill_mckee(sparse.csr_matrix(adjacency), symmetric_mode=True)
    orders = [np.arange(num_qubits), banded]
    if adjacency.sum(axis=0).max() > 2:
        starts = np.argsort(adjacency.sum(axis=0), kind="stable")[:32]
        orders += [_greedy_order(adjacency, start) for start in starts]
    return min((np.argsort(order) for order in orders), key=cost)


def _greedy_order(adjacency: Floats, start: int) -> Integers:
    """Always take next the neighbour that widens the cut least, and of those the latest reached."""
    order, growth = [start], adjacency.sum(axis=0)
    reached = np.full(len(adjacency), -np.inf)
    while len(order) < len(adjacency):
        growth = growth - 2 * adjacency[order[-1]]
        growth[order[-1]] = np.inf
        reached[adjacency[order[-1]] > 0] = len(order)
        order.append(np.lexsort((-reached, growth, np.isinf(reached), np.isinf(growth)))[0])
    return np.array(order)
