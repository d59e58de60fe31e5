"""Curves that are sums of a basis's waves, and the errors that they might have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_csst.reconstruction.curves import Noise
from qiskit_csst.reconstruction.samples import Array, Indices, Samples
from qiskit_csst.reconstruction.sparse.bands import Band
from qiskit_csst.reconstruction.sparse.bases import Basis, Coefficients, as_real
from qiskit_csst.uncertainty.errors import Replicates
from qiskit_csst.uncertainty.patterns import unit_draws

# Patterns with the same seed move together, so this one differs from those of the noise.
_SEED = 0x5BA25E
# Keeps the response finite where the waves in use are nearly dependent at the slices.
_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class Expansion:
    """The solutions for some series that share a basis.

    Attributes:
        coefficients: (series, waves).
        support: (series, waves), the waves in use.
        pull: (series, waves), how far the residual would raise each coefficient, as a share of the
            threshold at which it comes into use. This is the program's dual solution.
    """

    samples: Samples
    basis: Basis
    coefficients: Coefficients
    support: Coefficients
    pull: Coefficients
    band: Band

    def at(self, rows: Indices, positions: Array) -> tuple[Array, Array, Array]:
        """Return the curves, their variance near the slices, and what long gaps add to that."""
        curves = self.basis.evaluate(self.coefficients[rows], positions)
        return curves, *self.band.variances(rows, positions, curves)

    def replicates(self, row: int, positions: Array, noise: Replicates) -> Replicates:
        """Return one series' errors as (count, positions), given its noise as (count, slices)."""
        count = len(noise)
        _, near, far = self.at(np.array([row]), positions)
        response = self.basis.evaluate(self._response(row, noise), positions)
        # The ℓ₁ norm shrinks the waves in use, and drops those just short of it. Slow waves are the
        # likeliest to be there unseen.
        pull = self.pull[row]
        size = np.maximum(np.abs(pull) ** 3, (1 + np.arange(len(pull))) ** -0.5)
        missed = self._shuffled(np.exp(1j * np.angle(pull)) * size, positions, count, _SEED)
        left = np.maximum(near - (response**2).mean(axis=0), near / 2)
        errors = response + missed * np.sqrt(left)
        if far.any():
            like = self.coefficients[row] if self.support[row].any() else pull
            errors += self._shuffled(like, positions, count, _SEED + 1) * np.sqrt(far)
        return np.asarray(errors, np.float32)

    def _response(self, row: int, noise: Replicates) -> Coefficients:
        """Return the change in the coefficients: a least-squares fit of the waves in use."""
        chosen = np.union1d(np.flatnonzero(self.support[row]), [0])
        weights = 1 / self.samples.noise[row]
        waves = self.basis.waves(self.samples.slices, chosen) * weights[:, None]
        gram = waves.T @ waves
        gram += _RIDGE * gram.diagonal().mean() * np.eye(len(gram))
        change = np.zeros((len(noise), self.basis.count), self.coefficients.dtype)
        fitted = np.linalg.solve(gram, waves.T @ (noise * weights).T).T
        change[:, chosen] = as_real(fitted).view(change.dtype)
        return change

    def _shuffled(self, shape: Coefficients, positions: Array, count: int, seed: int) -> Array:
        """Return draws of unit variance with the spectrum of `shape`.

        All series multiply a wave by the same random number, so those of like shape move together.
        """
        numbers = 2 * np.arange(self.basis.count)
        if self.basis.is_complex:
            factors = unit_draws(numbers, count, seed) + 1j * unit_draws(numbers + 1, count, seed)
        else:
            factors, shape = unit_draws(numbers // 2, count, seed), shape.real
        draws = self.basis.evaluate(factors * shape, positions)
        size = np.sqrt((draws**2).mean(axis=0))
        return np.asarray(draws / np.where(size > 0, size, 1))


@dataclass(frozen=True, eq=False)
class SparseCurves:
    """The `Curves` of QCBP and the LASSO. Series `row` is `places[row]` of group `groups[row]`."""

    held_out: Array
    slices: Indices
    expansions: tuple[Expansion, ...]
    groups: Indices
    places: Indices

    def at(self, rows: Indices, times: Array) -> tuple[Array, Array]:
        positions = self._positions(times)
        values, variance = np.empty((2, len(rows), len(times)))
        for group, expansion in enumerate(self.expansions):
            members = np.flatnonzero(self.groups[rows] == group)
            if members.size:
                values[members], near, far = expansion.at(self.places[rows[members]], positions)
                variance[members] = near + far
        return values, variance

    def replicates(self, rows: Indices, times: Array, noise: Noise, count: int) -> Replicates:
        positions, given = self._positions(times), noise(rows)
        draws = np.empty((count, len(rows), len(times)), np.float32)
        for number, row in enumerate(rows.tolist()):
            expansion = self.expansions[self.groups[row]]
            own = given[:, number, np.searchsorted(self.slices, expansion.samples.slices)]
            draws[:, number] = expansion.replicates(self.places[row], positions, own)
        return draws

    def _positions(self, times: Array) -> Array:
        """Count in steps, such that the grid's own times are whole numbers despite rounding."""
        grid = self.expansions[0].samples.grid
        return np.interp(times, grid, np.arange(len(grid), dtype=float))
