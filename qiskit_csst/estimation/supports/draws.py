"""Groups of settings as independent, unbiased estimates of a support's Paulis."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from qiskit_csst._arrays import Floats, Integers
from qiskit_csst._checks import warn
from qiskit_csst.estimation.supports import fits
from qiskit_csst.estimation.supports.groups import Groups, Support, in_runs
from qiskit_csst.records.record import Record
from qiskit_csst.records.shadows import Shadows

# A Pauli that this many settings measure is all but never missed, and shows its own scatter.
PLENTY = 10
# With these many, it is missed 5% and 14% of the time. With fewer, gaps in nested supports go
# together, which would bias a product of three estimates that make up for them.
_SELDOM_MISSED, _MOSTLY_MEASURED = 3, 2
_RUNS, MANY_SHOTS = 64, 4


class Draws(NamedTuple):
    """One support's estimates.

    Attributes:
        table: (groups, Paulis), the last qubit's letter changing fastest.
        is_averaged: Whether they are means over random settings, which the choice of settings
            moves, and not fits.
    """

    table: Floats
    is_averaged: bool


class Matching(NamedTuple):
    """How the settings X, Y and Z of a run are read, on some qubits.

    Attributes:
        runs: Into how many runs each setting's shots are cut, so that every Pauli that was
            measured has a fit. With 0, only the Paulis of plenty of settings have one.
        has_gaps: Whether some slice missed a Pauli, for which the others then make up.
        drawn: The number of settings of the slice in hand, before they were cut.
    """

    runs: int = 0
    has_gaps: bool = False
    drawn: int = 0

    @classmethod
    def of(cls, shadows: Shadows, qubits: Integers) -> Matching:
        """Decide once for all slices. A choice that followed each one's luck would bias them."""
        ensemble, records = shadows.ensemble, shadows.records
        if ensemble.is_continuous or not ensemble.is_local:
            return cls()
        places, (settings, shots) = 3 ** np.arange(len(qubits)), np.full(2, np.inf)
        for record in records:
            bases = record.settings[:, qubits] @ places
            settings = min(settings, np.bincount(bases, minlength=3 * places[-1]).min())
            shots = min(shots, np.bincount(bases, record.shots, 3 * places[-1]).min())
        runs = 1 if shadows.is_process or settings >= PLENTY else int(_RUNS // max(settings, 1))
        if not ensemble.is_random or (settings if shadows.is_process else shots) >= PLENTY:
            return cls(runs)
        if shadows.is_process or min(record.shots.min() for record in records) < MANY_SHOTS:
            return cls()
        chance = Groups.of(records[0], ensemble, 1).chances(tuple(qubits)).min()
        fewest = min(record.num_settings for record in records)
        if fewest * chance < _SELDOM_MISSED:
            warn_of_few_settings(fewest, chance, len(qubits))
        return cls(runs, has_gaps=True) if fewest * chance >= _MOSTLY_MEASURED else cls()

    def applied(self, record: Record, seed: int = 0) -> tuple[Record, Matching]:
        """Return a slice's record as it is to be read, and this for that slice."""
        cut = in_runs(record, self.runs, seed) if self.runs > 1 else record
        return cut, self._replace(drawn=record.num_settings)


def warn_of_few_settings(count: int, chance: float, num_qubits: int) -> None:
    warn(
        f"Only {count} settings measure the Paulis of these {num_qubits} qubits, some seldom or "
        "never. The values are unbiased, but their error bars are too small if such a Pauli is "
        f"large, as in a product state. Take {PLENTY / chance:.0f} settings of fewer shots, or "
        "measure with 'local_haar'."
    )


def draws_of(groups: Groups, support: Support, matching: Matching) -> Draws:
    is_continuous = groups.ensemble.is_continuous
    if is_continuous and fits.joint_pays(groups, len(support)):
        return Draws(fits.joint_fit(groups, support).as_draws(), False)
    chances = groups.chances(support)
    if matching.runs or (
        not is_continuous and groups.record.num_settings * chances.min() >= PLENTY
    ):
        fit = fits.lone_fit(groups, support)
        if matching.has_gaps:
            fit = _standing_in(fit, 1 - (1 - chances) ** matching.drawn, groups, support)
        if not (np.isnan(fit.values).any() and groups.ensemble.is_random):
            return Draws(fit.as_draws(), False)
    return Draws(fits.mean_fit(groups, support, chances).as_draws(), True)


def _standing_in(fit: fits.Fit, reached: Floats, groups: Groups, support: Support) -> fits.Fit:
    """Divide by the chance of being measured, and add that luck to the deviations.

    Runs with the same settings have the same luck, so its draws follow from the settings.
    """
    values = np.nan_to_num(fit.values) / reached
    bases = np.bincount(groups.record.settings[:, support] @ 3 ** np.arange(len(support)))
    rng = np.random.default_rng([*support, zlib.crc32((bases // np.gcd.reduce(bases)).tobytes())])
    luck = rng.standard_normal(fit.deviations.shape)
    luck -= luck.mean(axis=0)
    luck *= values * np.sqrt(1 - reached) / np.linalg.norm(luck, axis=0)
    return fit._replace(values=values, deviations=fit.deviations / np.sqrt(reached) + luck)


def jump_share(groups: Groups, support: Support, power: float) -> float:
    """The share by which one more telling setting would move a mean, given its Σ ⟨P⟩².

    A sample that is short of such settings shows too little scatter, so error bars imagine some.
    """
    squares = groups.parities(support)[groups.rows >= 0] ** 2
    kurtosis = (squares**2).mean() / max(squares.mean() ** 2, 1e-300)
    if groups.ensemble.is_continuous:
        kurtosis = np.fmax(kurtosis, fits.KURTOSIS ** len(support) / np.fmax(power, 1))
    return float(kurtosis / len(squares))
