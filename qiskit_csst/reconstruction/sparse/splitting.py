"""Douglas-Rachford splitting on many series at once, stopped by a duality gap."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Samples, chunks
from qiskit_csst.reconstruction.sparse.bases import analyse, clip, l1_norm, synthesise
from qiskit_csst.reconstruction.sparse.programs import Program

TOLERANCE = 1e-4
MAX_ITERATIONS = 20_000
CHECK_EVERY = 10
RELAXATION = 1.6
MAX_THREADS = 4


def solve_batched(
    program: Program, samples: Samples, basis: str, tolerance: float = TOLERANCE
) -> tuple[Array, Array]:
    """Return the signals, (series, times), and the relative duality gap of each.

    The gap bounds how far the objective is above its minimum, however the point was found. It is
    at most `tolerance` unless the iterations ran out.
    """
    signals, gaps = np.zeros((len(samples), samples.num_times)), np.zeros(len(samples))

    def solve_rows(rows: slice) -> None:
        signals[rows], gaps[rows] = _solve(program, samples.rows(rows), basis, tolerance)

    # The transforms release the interpreter's lock, so threads run side by side.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS)) as threads:
        list(threads.map(solve_rows, chunks(len(samples), samples.num_times)))
    return signals, gaps


def _solve(program: Program, samples: Samples, basis: str, tolerance: float) -> tuple[Array, Array]:
    size, slices = samples.num_times, samples.slices
    signals, gaps = np.zeros((len(samples), size)), np.zeros(len(samples))
    active = np.flatnonzero(samples.values.any(axis=1))
    values, weight = samples.values[active], samples.noise[active] ** -2.0
    count = samples.measured[active].sum(axis=1, keepdims=True).astype(float)
    step = np.sqrt((values**2).sum(axis=1, keepdims=True) / count)
    state, stiffness = np.zeros((len(active), size)), np.zeros_like(step)
    # Start at the fixed point of a vanishing answer, which is otherwise the slowest to reach.
    state[:, slices] = weight * values
    state *= -step / np.abs(analyse(state, basis)).max(axis=1, keepdims=True)
    # Where zero already fits, it is the answer, and only an exact zero has a relative gap of 0.
    state *= program.stiffness(values, weight, count, step, stiffness) > 0

    for iteration in range(1, MAX_ITERATIONS + 1):
        if not active.size:
            break
        error = state[:, slices] - values
        stiffness = program.stiffness(error, weight, count, step, stiffness)
        pull = error / (1 + stiffness * weight) - error
        point = state.copy()
        point[:, slices] += pull
        reflected = point.copy()
        reflected[:, slices] += pull
        # Soft-thresholding `reflected` and subtracting `point` leaves pull - clipped.
        move = -synthesise(clip(analyse(reflected, basis), step), size, basis)
        move[:, slices] += pull
        state += RELAXATION * move
        if iteration % CHECK_EVERY:
            continue

        squares = (weight * (error + pull) ** 2).sum(axis=1)
        primal = l1_norm(point, basis) + program.misfit(squares)
        spikes = np.zeros_like(state)
        spikes[:, slices] = pull / step
        dual_point = spikes[:, slices] / np.abs(analyse(spikes, basis)).max(
            axis=1, keepdims=True, initial=1.0
        )
        squares = (dual_point**2 / np.where(weight > 0, weight, 1)).sum(axis=1)
        dual = (dual_point * values).sum(axis=1) - program.support(squares, count[:, 0])
        signals[active] = point
        gaps[active] = (primal - np.maximum(dual, 0)) / np.where(primal > 0, primal, 1)

        keep = gaps[active] > tolerance
        active, values, weight, count = active[keep], values[keep], weight[keep], count[keep]
        step, state, stiffness = step[keep], state[keep], stiffness[keep]
    return signals, gaps
