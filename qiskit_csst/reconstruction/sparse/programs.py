"""QCBP and the LASSO as convex programs: minimise ‖F s‖₁ + misfit(s at the slices).

With r = (s - values) / noise over the m samples of a series, the misfit of QCBP is 0 for
‖r‖₂ ≤ √m and infinite otherwise, and that of the LASSO is ‖r‖₂² / 2. The size of `noise` thus sets
QCBP's radius and the LASSO's penalty. Both have the dual: maximise ⟨u, values⟩ - support(u noise)
over ‖F u‖∞ ≤ 1, with u zero away from the slices.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Samples
from qiskit_csst.reconstruction.sparse.bases import Coefficients
from qiskit_csst.reconstruction.sparse.dictionaries import Dictionary


class Program(Protocol):
    """A misfit. Arrays are (series, slices); `weight` is 1 / noise², and `count` is m."""

    def stiffness(
        self, error: Array, weight: Array, count: Array, step: Array, last: Array
    ) -> Array:
        """Return the k, (series, 1), for which the proximal map is error / (1 + k weight)."""

    def misfit(self, squares: Array) -> Array:
        """Return the misfit of a point that the proximal map gave, from its ‖r‖₂²."""

    def support(self, squares: Array, count: Array) -> Array:
        """Return the misfit's convex conjugate, from ‖u noise‖₂²."""

    def state(self, l1_norm: Any, residual: Any, scale: float) -> Any:
        """Return the program as a cvxpy problem, given the ℓ₁ norm over `scale`."""


class Qcbp:
    """Quadratically constrained basis pursuit."""

    def stiffness(
        self, error: Array, weight: Array, count: Array, step: Array, last: Array
    ) -> Array:
        # Projection on an ellipsoid. 1 / ‖r‖ is nearly linear in k, so Newton needs few steps.
        squares, stiffness = weight * error**2, last
        for _ in range(50):
            shrink = 1 / (1 + stiffness * weight)
            terms = squares * shrink**2
            total = terms.sum(axis=1, keepdims=True)
            excess = np.sqrt(total / count) - 1
            if ((np.abs(excess) < 1e-7) | ((excess < 0) & (stiffness == 0))).all():
                break
            slope = np.einsum("ij,ij,ij->i", terms, shrink, weight)[:, None]
            stiffness = np.maximum(stiffness + excess * total / np.maximum(slope, 1e-200), 0)
        return stiffness

    def misfit(self, squares: Array) -> Array:
        return np.zeros_like(squares)

    def support(self, squares: Array, count: Array) -> Array:
        return np.sqrt(count * squares)

    def state(self, l1_norm: Any, residual: Any, scale: float) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Minimize(l1_norm), [cp.norm2(residual) <= np.sqrt(residual.size)])


class Lasso:
    """Least squares with an ℓ₁ penalty."""

    def stiffness(
        self, error: Array, weight: Array, count: Array, step: Array, last: Array
    ) -> Array:
        return step

    def misfit(self, squares: Array) -> Array:
        return squares / 2

    def support(self, squares: Array, count: Array) -> Array:
        return squares / 2

    def state(self, l1_norm: Any, residual: Any, scale: float) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Minimize(l1_norm + cp.sum_squares(residual) / (2 * scale)))


def solve_with_cvxpy(program: Program, samples: Samples, dictionary: Dictionary) -> Coefficients:
    """Solve one series at a time with Clarabel."""
    import cvxpy as cp

    waves = dictionary.correlate(np.eye(len(samples.slices))).conj()
    solutions = np.zeros((len(samples), waves.shape[1]), waves.dtype)
    for row, measured in enumerate(samples.measured):
        if not (scale := np.abs(samples.values[row]).max()):
            continue
        unknown = cp.Variable(waves.shape[1], complex=dictionary.basis.is_complex)
        predicted = waves[measured] @ unknown
        if dictionary.basis.is_complex:
            predicted = cp.real(predicted)
        # Clarabel's tolerances are absolute, so it is given values of order 1.
        residual = cp.multiply(
            predicted - samples.values[row, measured] / scale, scale / samples.noise[row, measured]
        )
        problem = program.state(dictionary.costs @ cp.abs(unknown), residual, scale)
        problem.solve(solver=cp.CLARABEL)
        if unknown.value is None:
            raise RuntimeError(
                f"Clarabel ended with status {problem.status!r}. Check the error bars, or use "
                'method="joint".'
            )
        solutions[row] = scale * unknown.value
    return solutions
