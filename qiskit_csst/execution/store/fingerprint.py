"""Hashes of a run's source and noise model, which must be the same for it to resume."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_csst.dynamics.digest import digest
from qiskit_csst.dynamics.lindblad import LindbladSource
from qiskit_csst.planning.experiment import Experiment

_PROBES = 5


def source_fingerprint(experiment: Experiment) -> str:
    source = experiment.source
    if isinstance(source, LindbladSource):
        return digest([source.hamiltonian, source.initial_state, source.jump_operators])
    circuits = [circuit for _, circuit in sorted(experiment.source_circuits.items())]
    if not circuits:
        # Equal angles may be written in many ways, so their values are compared, at several times.
        probes = np.unique(np.linspace(0, len(experiment.times) - 1, _PROBES).astype(int))
        circuits = [source(time) for time in experiment.times[probes]]
    return digest([source.is_process, circuits])


def noise_fingerprint(model: Any) -> str | None:
    if model is None or model.is_ideal():
        return None
    errors = [error | {"id": None} for error in model.to_dict()["errors"]]
    return digest(sorted(map(digest, errors)))
