"""Which frequencies to search."""

from __future__ import annotations

import numpy as np

from qiskit_csst._visibility import frequency_limits
from qiskit_csst.reconstruction.joint.dictionary import Dictionary, Oscillations
from qiskit_csst.reconstruction.joint.modes import centre
from qiskit_csst.reconstruction.joint.posterior import Posterior
from qiskit_csst.reconstruction.joint.stand_ins import StandIns
from qiskit_csst.reconstruction.joint.structure import Recast, expand, recast
from qiskit_csst.reconstruction.samples import Array
from qiskit_csst.reconstruction.weights import VarianceLaw

# Fast lines must be this much likelier, in the logarithm, than their slow aliases.
ALIAS_COST = 10.0
# Lines are sought up to this many half turns over the span, which bounds the work.
MAX_HALF_TURNS = 2**15
_LONG_TABLE = 1024


def choose_band(law: VarianceLaw) -> tuple[float, Dictionary, Recast]:
    """Return the fastest frequency that was searched, a dictionary, and a draft in it.

    The search covers what the slices can see. If they are only nearly on a lattice, it goes on to
    the aliases, which must then win clearly.
    """
    times, slices = law.samples.times, law.samples.slices
    limit, furthest = (
        min(frequency, np.pi * MAX_HALF_TURNS)
        for frequency in frequency_limits(times, law.samples.grid)
    )
    lattice = np.gcd.reduce(np.diff(slices)) / np.ptp(slices)
    dictionary = Dictionary.of(times, limit, lattice)
    found = recast(law, dictionary)
    if furthest > 1.01 * limit:
        wider = Dictionary.of(times, furthest, lattice)
        other = recast(law, wider)
        if _lead(other.draft.kernel, found.draft.kernel, found.stand_ins, times) > ALIAS_COST:
            limit, dictionary, found = furthest, wider, other

    # Most of a very wide band is empty, and later fits need not search it again.
    strongest = (centre(found.stand_ins.scores, found.stand_ins.weights) ** 2).mean(axis=1).max()
    needed = 2 * max(found.draft.kernel.reach(0.05 / max(strongest, 1)), np.pi * len(times))
    if dictionary.step < 1 / _LONG_TABLE and needed < limit / 2:
        dictionary = Dictionary.of(times, needed, lattice)
        found = recast(law, dictionary)
    return limit, dictionary, found


def _lead(kernel: Oscillations, other: Oscillations, stand_ins: StandIns, times: Array) -> float:
    """Return how much likelier the series are under `kernel`, in the logarithm."""
    scores, weights, plain = (
        stand_ins.scores,
        stand_ins.weights,
        np.zeros(len(stand_ins.scores), bool),
    )
    first, second = (
        Posterior([expand(one, scores, weights, times)], scores, weights, times, plain).evidence
        for one in (kernel, other)
    )
    # Series may share their noise, so n equal leads count as √n.
    lead = first - second
    return float(lead.sum() * np.abs(lead).max() / max(np.linalg.norm(lead), 1e-300))
