"""Fitting damped sinusoids that many series share, by variable projection.

Time runs over [0, 1]. A line is a row (frequency, decay) of `poles`. Given the poles, the best
amplitudes are a linear fit, so only the poles are searched: lines are added one at a time where the
residual's periodogram peaks, and after each addition Gauss-Newton steps move them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Indices

TRIAL_DECAYS = (0.0, 2.0, 6.0, 20.0, 60.0)
FALSE_ALARMS = 0.001
# Keeps two near lines from taking huge amplitudes that cancel.
RIDGE = 1e-5
# Lines closer than this, a sixth of the Fourier resolution 2π, are not told apart.
CLOSEST = 1.0


@dataclass(frozen=True, eq=False)
class LineFit:
    """The linear fit at fixed `poles`, (lines, 2).

    The columns of `design` are a constant, then each line's cosine, then each line's sine.
    `solver` maps samples to the coefficients of those columns.
    """

    poles: Array
    design: Array
    solver: Array
    coefficients: Array
    residual: Array
    cost: float


class LineSearch:
    """The search for lines in `scores`, (series, slices): unit-noise samples times `weights`."""

    def __init__(self, scores: Array, weights: Array, slices: Indices, num_times: int) -> None:
        constant = weights / np.linalg.norm(weights)
        centred = scores - np.outer(scores @ constant, constant)
        # Only the sum over series of their outer products matters, and R has the same one.
        self.data = np.asarray(np.linalg.qr(centred, mode="r")).T
        self.num_series, self.count = len(scores), int(np.count_nonzero(weights))
        # An amplitude far above the range of the data has to earn its place.
        self.prior = (weights**2).mean() / max((centred**2).max(axis=1).mean(), 1)
        self.weights, self.slices, self.num_times = weights, slices, num_times
        self.times = slices / (num_times - 1)

    def run(self, max_lines: int) -> LineFit:
        """Add lines while each explains more than the best of all frequencies would by chance."""
        from scipy.special import fdtri

        fit = self._solve(np.empty((0, 2)))
        refused: list[float] = []
        least = 2 * RIDGE * fit.cost
        chance = FALSE_ALARMS / (2 * self.num_times)
        while len(fit.poles) < min(max_lines, (self.count - 2) // 4) and len(refused) < 6:
            pole = self._strongest(fit.residual, refused)
            trial = self._refine(self._solve(np.vstack([fit.poles, pole])), steps=6)
            ratio = fdtri(2 * self._independent(trial.residual), self._freedom(trial), 1 - chance)
            if fit.cost - trial.cost <= max(2 * self.num_series * ratio * self.noise(trial), least):
                break
            distances = np.linalg.norm(trial.poles[:, None] - trial.poles, axis=2)
            if np.count_nonzero(distances < CLOSEST) > len(trial.poles):
                refused.append(pole[0])
            else:
                fit = trial
        return self._refine(fit, steps=20)

    def noise(self, fit: LineFit) -> float:
        """Return the variance of what the lines leave, which is no less than the error bars'."""
        return max(1.0, float((fit.residual**2).sum()) / self._freedom(fit))

    def stderr(self, fit: LineFit) -> Array:
        """Return the standard errors of the poles, as (lines, 2)."""
        curvature, _ = self._derivatives(fit)
        return np.sqrt(self.noise(fit) * np.diag(np.linalg.inv(curvature))).reshape(2, -1).T

    def _independent(self, residual: Array) -> float:
        """Return how many independent series the noise is worth, given that shots are shared."""
        products = residual @ residual.T
        diagonal = products.diagonal()
        overlap = ((products**2).sum() - diagonal @ diagonal) / (self.count * (self.count - 1))
        worth = (diagonal.sum() / self.count) ** 2 / max(overlap, 1e-200)
        return float(np.clip(worth, 1, self.num_series))

    def _freedom(self, fit: LineFit) -> int:
        return max(1, self.num_series * (self.count - fit.design.shape[1]) - fit.poles.size)

    def _solve(self, poles: Array) -> LineFit:
        # What makes no quarter turn in its lifetime is a pure decay, not a huge and slow sine.
        turns = poles[:, 0] > np.maximum(np.pi / 2, poles[:, 1] / 2)
        poles = np.column_stack([poles[:, 0] * turns, poles[:, 1]])
        waves = np.exp(np.outer(self.times, 1j * poles[:, 0] - poles[:, 1]))
        design = np.column_stack([np.ones(len(waves)), waves.real, waves.imag])
        design *= self.weights[:, None]
        gram = design.T @ design
        ridge = RIDGE * gram.diagonal()[1:].reshape(2, -1).mean(axis=0) + self.prior
        penalty = np.concatenate([[0], ridge, ridge])
        solver = np.linalg.solve(gram + np.diag(penalty), design.T)
        coefficients = solver @ self.data
        residual = self.data - design @ coefficients
        cost = (residual**2).sum() + penalty @ (coefficients**2).sum(axis=1)
        return LineFit(poles, design, solver, coefficients, residual, float(cost))

    def _strongest(self, residual: Array, refused: list[float]) -> Array:
        """Return the pole at the peak of the damped periodograms, away from those `refused`."""
        from scipy import fft

        size = 4 * self.num_times
        frequencies = 2 * np.pi * (self.num_times - 1) * fft.rfftfreq(size)
        lags = np.abs(self.slices[:, None] - self.slices).ravel()
        products, power = residual @ residual.T, []
        for decay in TRIAL_DECAYS:
            envelope = self.weights * np.exp(-decay * self.times)
            by_lag = np.bincount(lags, (products * np.outer(envelope, envelope)).ravel())
            power.append(fft.rfft(by_lag, size).real / max(envelope @ envelope, 1e-100))
        allowed = (np.abs(frequencies[:, None] - refused) > np.pi).all(axis=1)
        row, column = np.unravel_index(np.argmax(power * allowed), (len(power), len(frequencies)))
        return np.array([frequencies[column], TRIAL_DECAYS[row]])

    def _derivatives(self, fit: LineFit) -> tuple[Array, Array]:
        """Return Gauss-Newton's matrix and right side: all frequencies, then all decays."""
        count = len(fit.poles)
        # A line's derivatives are time · (its cosine, its sine), with these coefficients.
        cosines, sines = fit.coefficients[1 : count + 1], fit.coefficients[count + 1 :]
        mixing = np.concatenate([sines, -cosines, -cosines, -sines])
        curves = np.tile(self.times[:, None] * fit.design[:, 1:], 2)
        fresh = curves - fit.design @ (fit.solver @ curves)
        curvature = ((curves.T @ fresh) * (mixing @ mixing.T)).reshape(2, 2, count, 2, 2, count)
        curvature = curvature.sum(axis=(1, 4)).reshape(2 * count, 2 * count)
        slope = ((curves.T @ fit.residual) * mixing).sum(axis=1).reshape(2, 2, count).sum(axis=1)
        # A pure decay has no derivative by frequency, and so stays at 0.
        return curvature + np.diag(curvature.diagonal() <= 1e-12), slope.ravel()

    def _refine(self, fit: LineFit, steps: int) -> LineFit:
        """Take Levenberg-Marquardt steps, keeping the poles decaying and below Nyquist."""
        limits, damping = [np.pi * (self.num_times - 1), self.count], 1e-3
        for _ in range(steps * bool(len(fit.poles))):
            curvature, slope = self._derivatives(fit)
            free = (fit.poles.T.ravel() > 0) | (slope > 0)
            curvature, step = curvature[np.ix_(free, free)], np.zeros(len(slope))
            while damping < 1e4:
                damped = curvature + damping * np.diag(curvature.diagonal())
                step[free] = np.linalg.solve(damped, slope[free])
                trial = self._solve(np.clip(fit.poles + step.reshape(2, -1).T, 0, limits))
                if trial.cost < fit.cost:
                    break
                damping *= 10
            else:
                break
            gain, fit, damping = fit.cost - trial.cost, trial, damping / 10
            if gain < 0.01:
                break
        return fit
