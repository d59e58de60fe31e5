"""The part of a run directory that is written once: what is measured, where, and in which jobs."""

from __future__ import annotations

import io
import json
import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_csst._checks import as_indices, as_times
from qiskit_csst.dynamics.sources import CircuitSource
from qiskit_csst.ensembles.registry import from_json, to_json
from qiskit_csst.execution.backends.destination import Destination
from qiskit_csst.execution.ibm.options import physical_options
from qiskit_csst.execution.scheduling.jobs import Job, Part
from qiskit_csst.execution.scheduling.schedule import Schedule
from qiskit_csst.execution.store.fingerprint import noise_fingerprint, source_fingerprint
from qiskit_csst.planning.experiment import (
    Experiment,
    Member,
    is_mitigated,
    is_process,
    marks_of,
    tasks_of,
)
from qiskit_csst.planning.mitigation import Share
from qiskit_csst.records.archive import read_archive, write_archive
from qiskit_csst.records.axis import TIME, as_axis
from qiskit_csst.records.shadows import as_marks
from qiskit_csst.simulation.states import operation_names

FORMAT = "qiskit_csst run"
VERSION = 4
# A run gets the lowest version that holds it, so that earlier releases can read what they know.
_WITHOUT_VARIANTS, _WITHOUT_MEMBERS, _WITHOUT_AXES = 1, 2, 3

DRAWS = ("slices", "settings", "flips", "calibration_flips", "mirror_flips")
"""The fields of an experiment that `plan` may have drawn at random."""

_PACKAGES = ("qiskit-csst", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy")


@dataclass(frozen=True, eq=False, kw_only=True)
class Manifest:
    """A run, as far as it is fixed before the first shot.

    Attributes:
        tag: A random name for the run, which each of its jobs carries at IBM.
        experiment: Read from a file, it has everything but its source.
        source: The fingerprint of the source.
        marks: The hashes of the source that its shadows carry. Older runs have none.
        backend: From `describe`.
        seed: The root of the order of the slices, and of simulated shots.
        seconds: The estimated device time of each job at IBM.
        qpy: The transpiled templates, or nothing if they hold what only Aer understands.
    """

    tag: str
    created: str
    versions: dict[str, str]
    experiment: Experiment
    source: str
    marks: dict[str, str]
    backend: dict[str, Any]
    seed: int
    jobs: list[Job]
    seconds: list[float]
    qpy: bytes

    @property
    def is_ibm(self) -> bool:
        return bool(self.backend["is_ibm"])

    @property
    def is_mock(self) -> bool:
        return bool(self.backend.get("is_mock"))

    def templates(self) -> list[QuantumCircuit]:
        return list(qpy.load(io.BytesIO(self.qpy))) if self.qpy else []


def describe(destination: Destination) -> dict[str, Any]:
    """Say what should stay the same about the destination during a run. It names no account."""
    backend, options = destination.backend, destination.runtime_options
    noise = backend.options.noise_model if backend is not None and destination.is_aer else None
    description = {
        "name": destination.name,
        "is_ibm": destination.is_ibm,
        "options": physical_options(options),
        "noise": noise_fingerprint(noise),
    }
    if destination.is_ibm:
        calibration = getattr(backend, "calibration_id", None)
        description |= {"is_mock": destination.is_mock, "calibration_id": calibration}
    return dict(json.loads(json.dumps(description)))


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def new_manifest(schedule: Schedule, destination: Destination) -> Manifest:
    buffer = io.BytesIO()
    if schedule.circuits is not None:
        known = {*get_standard_gate_name_mapping(), *CONTROL_FLOW_OP_NAMES, "barrier", "store"}
        templates = schedule.circuits.templates
        if destination.is_ibm or all(operation_names(c) <= known for c in templates):
            qpy.dump(templates, buffer)
    return Manifest(
        tag=f"csst-{secrets.token_hex(8)}",
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=dict(_versions()),
        experiment=schedule.experiment,
        source=source_fingerprint(schedule.experiment),
        marks=marks_of(schedule.experiment),
        backend=describe(destination),
        seed=schedule.seed,
        jobs=schedule.jobs,
        seconds=schedule.seconds,
        qpy=buffer.getvalue(),
    )


def design(experiment: Experiment) -> dict[str, Any]:
    """The experiment's plain fields, as they are stored."""
    return {
        "ensemble": to_json(experiment.ensemble),
        "qubits": list(experiment.qubits),
        "source_width": experiment.source_width,
        "shots_per_setting": experiment.shots_per_setting,
        "is_process": is_process(experiment),
        "is_batch": bool(experiment.members),
    }


def write_manifest(path: Path, manifest: Manifest) -> None:
    plain = ("tag", "created", "versions", "source", "marks", "backend", "seed", "seconds")
    header = {name: getattr(manifest, name) for name in plain} | design(manifest.experiment)
    if manifest.experiment.axis != TIME:
        header["axis"] = manifest.experiment.axis
    arrays = {name: getattr(manifest.experiment, name) for name in ("times", *DRAWS)}
    arrays["parts"] = np.array([(i, *part) for i, job in enumerate(manifest.jobs) for part in job])
    arrays["circuits"] = np.frombuffer(manifest.qpy, np.uint8)
    if (needed := _lowest_version(experiment := manifest.experiment)) == _WITHOUT_VARIANTS:
        del arrays["mirror_flips"]
        write_archive(path, FORMAT, _WITHOUT_VARIANTS, header, arrays)
        return
    header |= {"shares": experiment.shares, "chosen_gain": experiment.chosen_gain}
    unamplified = np.ones((len(experiment.slices), 1))
    arrays["reached"] = unamplified if experiment.reached is None else experiment.reached
    if experiment.members:
        header |= {"members": experiment.members, "name": experiment.name}
    write_archive(path, FORMAT, needed, header, arrays)


def _lowest_version(experiment: Experiment) -> int:
    if experiment.ensemble.is_continuous:
        return VERSION
    if experiment.members:
        return _WITHOUT_AXES
    return _WITHOUT_MEMBERS if is_mitigated(experiment) else _WITHOUT_VARIANTS


def read_manifest(path: Path) -> Manifest:
    with read_archive(path, FORMAT, VERSION) as (header, arrays):
        times = as_times(arrays["times"])
        experiment = Experiment(
            source=CircuitSource(QuantumCircuit(), is_process=bool(header["is_process"])),
            times=times,
            slices=as_indices("slices", arrays["slices"], len(times)),
            ensemble=from_json(header["ensemble"]),
            qubits=tuple(header["qubits"]),
            source_width=int(header["source_width"]),
            settings=arrays["settings"],
            flips=arrays["flips"],
            calibration_flips=arrays["calibration_flips"],
            shots_per_setting=int(header["shots_per_setting"]),
            source_circuits={},
            axis=as_axis(header.get("axis", TIME)),
            **_variant_fields(header, arrays),
        )
        if not re.fullmatch("csst-[0-9a-f]{16}", header["tag"]):
            raise ValueError(f"its tag is {header['tag']!r}")
        return Manifest(
            tag=header["tag"],
            created=header["created"],
            versions=header["versions"],
            experiment=experiment,
            source=header["source"],
            marks=as_marks(header.get("marks", {})),
            backend=header["backend"] | {k: header["backend"][k] for k in describe(Destination())},
            seed=int(header["seed"]),
            jobs=_as_jobs(arrays["parts"].tolist(), experiment),
            seconds=list(map(float, header["seconds"])),
            qpy=arrays["circuits"].tobytes(),
        )


def _variant_fields(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    num_slices, num_settings, num_qubits = arrays["flips"].shape
    if header["version"] == _WITHOUT_VARIANTS:
        no_flips = np.zeros((num_slices, 0, num_qubits), np.uint8)
        return {"shares": (Share("source", 1.0, num_settings),), "mirror_flips": no_flips}
    shares = tuple(Share(*fields) for fields in header["shares"])
    if arrays["reached"].shape != (len(arrays["slices"]), len(shares)):
        raise ValueError("it does not give the gain of every variant")
    fields = {name: arrays[name] for name in ("mirror_flips", "reached")}
    if header["version"] == _WITHOUT_AXES or "members" in header:
        fields["name"] = str(header["name"])
        fields["members"] = tuple(
            Member(family, tuple(qubits), tuple(counts), num_calibrations)
            for family, qubits, counts, num_calibrations in header["members"]
        )
    return fields | {"shares": shares, "chosen_gain": float(header["chosen_gain"])}


def _as_jobs(rows: list[list[int]], experiment: Experiment) -> list[Job]:
    jobs: dict[int, Job] = {}
    reached = [0] * len(tasks := tasks_of(experiment))
    for index, task, start, stop in rows:
        if not reached[task] == start < stop:
            raise ValueError("its jobs overlap")
        reached[task] = stop
        jobs.setdefault(index, []).append(Part(task, start, stop))
    if reached != list(map(len, tasks)):
        raise ValueError("its jobs do not cover the experiment")
    return [jobs[index] for index in range(len(jobs))]
