"""Douglas-Rachford splitting on many series at once, stopped by a duality gap."""

from __future__ import annotations

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Samples, chunks
from qiskit_csst.reconstruction.sparse.bases import Coefficients, clip
from qiskit_csst.reconstruction.sparse.dictionaries import Dictionary
from qiskit_csst.reconstruction.sparse.programs import Program

TOLERANCE = 1e-4
MAX_ITERATIONS = 20_000
CHECK_EVERY = 10
RELAXATION = 1.6


def solve_batched(
    program: Program, samples: Samples, basis: str, tolerance: float = TOLERANCE
) -> tuple[Array, Array]:
    """Return the signals that solve the program in the grid's own basis, and their gaps."""
    dictionary = Dictionary.of_grid(basis, samples)
    coefficients, gaps = split(program, samples, dictionary, tolerance)
    return dictionary.basis.synthesise(coefficients), gaps


def split(
    program: Program, samples: Samples, dictionary: Dictionary, tolerance: float = TOLERANCE
) -> tuple[Coefficients, Array]:
    parts = [
        _solve(program, samples.rows(rows), dictionary, tolerance)
        for rows in chunks(len(samples), len(dictionary.costs))
    ]
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def _solve(
    program: Program, samples: Samples, dictionary: Dictionary, tolerance: float
) -> tuple[Coefficients, Array]:
    costs = dictionary.costs
    solutions, gaps = np.zeros_like(dictionary.correlate(samples.values)), np.zeros(len(samples))
    active = np.flatnonzero(samples.values.any(axis=1))
    values, weight = samples.values[active], samples.noise[active] ** -2.0
    count = samples.measured[active].sum(axis=1, keepdims=True).astype(float)
    step = np.sqrt((values**2).sum(axis=1, keepdims=True) / count) / costs[0]
    state, stiffness = dictionary.correlate(weight * values), np.zeros_like(step)
    state *= -step / np.abs(state / costs).max(axis=1, keepdims=True)
    state *= program.stiffness(values, weight, count, step, stiffness) > 0
    for iteration in range(1, MAX_ITERATIONS + 1):
        if not active.size:
            break
        error = dictionary.sample(state) - values
        stiffness = program.stiffness(error, weight, count, step, stiffness)
        pull = error / (1 + stiffness * weight) - error
        move = dictionary.correlate(pull)
        point = state + move
        state += RELAXATION * (move - clip(point + move, step * costs))
        if iteration % CHECK_EVERY:
            continue
        primal = np.abs(point) @ costs + program.misfit((weight * (error + pull) ** 2).sum(axis=1))
        dual_point = pull / np.maximum(np.abs(move / costs).max(axis=1, keepdims=True), step)
        squares = (dual_point**2 / np.where(weight > 0, weight, 1)).sum(axis=1)
        dual = (dual_point * values).sum(axis=1) - program.support(squares, count[:, 0])
        solutions[active] = point
        gaps[active] = (primal - np.maximum(dual, 0)) / np.where(primal > 0, primal, 1)
        keep = gaps[active] > tolerance
        active, values, weight, count = active[keep], values[keep], weight[keep], count[keep]
        step, state, stiffness = step[keep], state[keep], stiffness[keep]
    return solutions, gaps
