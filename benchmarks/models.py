"""Four more models, with less symmetry than the paper's, or none.

Each grid follows one rule: 1000 times, with a step of 0.5 over the width
of the Hamiltonian's spectrum. The paper's grids have 0.35 and 0.55.
"""

from __future__ import annotations

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import qiskit_csst as csst
from benchmarks.workloads import Workload, decay


def _workload(name: str, terms: list, state: str, jumps: float, max_weight: int) -> Workload:
    hamiltonian = SparsePauliOp.from_sparse_list(terms, len(state))
    step = 0.5 / np.ptp(np.linalg.eigvalsh(hamiltonian.to_matrix()))
    source = csst.lindblad(hamiltonian, state, decay(len(state), jumps) if jumps else ())
    return Workload(name, source, step * np.arange(1000), csst.paulis(len(state), max_weight))


def random_field() -> Workload:
    """A closed XXZ chain in a random field, from the Néel state: no spatial symmetry, no decay."""
    bonds = [(p, [q, q + 1], c) for q in range(5) for p, c in [("XX", 1), ("YY", 1), ("ZZ", 0.7)]]
    fields = [("Z", [q], h) for q, h in enumerate(np.random.default_rng(11).uniform(-2, 2, 6))]
    return _workload("Random field", bonds + fields, "010101", 0, 4)


def tilted_ring() -> Workload:
    """A chaotic Ising ring in a tilted field, from spins along Y."""
    terms = [("ZZ", [q, (q + 1) % 5], 1) for q in range(5)]
    terms += [(p, [q], h) for q in range(5) for p, h in [("X", 0.9045), ("Z", 0.809)]]
    return _workload("Tilted ring", terms, "rrrrr", 0.08, 4)


def rydberg() -> Workload:
    """A driven chain of atoms with a 1 / r⁶ interaction, from the ground state."""
    terms = [("X", [q], 1) for q in range(6)]
    for a in range(6):
        for b in range(a + 1, 6):
            quarter = 6 / (b - a) ** 6 / 4
            terms += [("ZZ", [a, b], quarter), ("Z", [a], -quarter), ("Z", [b], -quarter)]
    return _workload("Rydberg", terms, "000000", 0.12, 3)


def spin_glass() -> Workload:
    """Random couplings of all kinds between all pairs, from a complex state: no symmetry at all."""
    rng = np.random.default_rng(12)
    pairs = [[a, b] for a in range(5) for b in range(a)]
    terms = [(p + q, pair, rng.normal()) for pair in pairs for p in "XYZ" for q in "XYZ"]
    return _workload("Spin glass", terms, "r0+1l", 0.2, 4)


MODELS = (random_field, tilted_ring, rydberg, spin_glass)
