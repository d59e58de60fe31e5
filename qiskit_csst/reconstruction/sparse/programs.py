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
from qiskit_csst.reconstruction.sparse.bases import analyse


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

    def state(self, l1_norm: Any, residual: Any) -> Any:
        """Return the program as a cvxpy problem."""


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

    def state(self, l1_norm: Any, residual: Any) -> Any:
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

    def state(self, l1_norm: Any, residual: Any) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Minimize(l1_norm + cp.sum_squares(residual) / 2))


def solve_with_cvxpy(program: Program, samples: Samples, basis: str) -> Array:
    """Solve one series at a time with Clarabel, and return the signals as (series, times)."""
    import cvxpy as cp
    from scipy import fft

    size = samples.num_times
    signals = np.zeros((len(samples), size))
    for row, measured in enumerate(samples.measured):
        if not samples.values[row].any():
            continue
        spikes = (samples.slices[measured, None] == np.arange(size)).astype(float)
        coefficients = cp.Variable(size, complex=basis == "dft")
        if basis == "dct":
            predicted = analyse(spikes, basis) @ coefficients
        else:
            predicted = cp.real(fft.ifft(spikes, norm="ortho") @ coefficients)
        residual = (predicted - samples.values[row, measured]) / samples.noise[row, measured]
        problem = program.state(cp.norm1(coefficients), residual)
        problem.solve(solver=cp.CLARABEL)
        if coefficients.value is None:
            raise RuntimeError(
                f"Clarabel ended with status {problem.status!r}. Check the error bars, or use "
                'method="joint".'
            )
        inverse = fft.idct if basis == "dct" else fft.ifft
        signals[row] = inverse(coefficients.value, norm="ortho").real
    return signals
