"""Whole estimation problems, drawn at random, with their answers from Qiskit alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    SparsePauliOp,
    Statevector,
    partial_trace,
    random_density_matrix,
    random_statevector,
)

import qiskit_csst as csst
from qiskit_csst.ensembles.registry import as_ensemble
from qiskit_csst.operators.bits import pack, unpack
from qiskit_csst.operators.observables import as_observables
from qiskit_csst.records.record import Record
from qiskit_csst.simulation.sampling import sample_ideal

STATES = ("product", "GHZ", "Haar", "mixed", "rare event")
ENSEMBLES = {
    "local": csst.LocalEnsemble(),
    "biased": csst.LocalEnsemble({"X": 0.2, "Y": 0.2, "Z": 0.6}),
    "Z basis": csst.LocalEnsemble("Z"),
    "global": csst.GlobalEnsemble(),
    "blocks": csst.GlobalEnsemble(block_size=2),
    "balanced": csst.BalancedEnsemble(),
    "Haar": as_ensemble("local_haar"),
}
NONLINEAR = ("purity", "entropy", "overlap", "moment")
QUANTITIES = ("Pauli", "sum", "fidelity", "derived", *NONLINEAR)
ESTIMATORS = ("auto", "matched", "ls", "rls", "mean", "median_of_means", "truncated")
MAX_SHOTS = 10_000  # At one slice, unless that leaves under 50 settings.
# A problem is well posed if this many settings should measure even its rarest term.
ENOUGH_MATCHES = 10


@dataclass(frozen=True)
class Question:
    """One quantity: how to estimate it from shadows, and what it is in any state."""

    name: str
    estimate: Callable[[csst.Shadows], csst.Estimates]
    truth: Callable[[DensityMatrix], float]
    terms: list[str]


@dataclass(frozen=True)
class Problem:
    """A state, a way to measure it, and a question. Readout errors are (2, qubits), or None."""

    family: str
    state: DensityMatrix
    ensemble: str
    num_settings: int
    shots: int
    readout_errors: np.ndarray | None
    question: Question

    @property
    def truth(self) -> float:
        return self.question.truth(self.state)

    @property
    def fewest_matches(self) -> float:
        """How many settings should measure the rarest term."""
        chances = ENSEMBLES[self.ensemble].probability(as_observables(self.question.terms).paulis)
        return float(self.num_settings * chances.min())

    def measure(self, num_slices: int, rng: np.random.Generator) -> csst.Shadows:
        """Return independent repeats, as slices of a state that holds still, read perfectly."""
        ensemble = ENSEMBLES[self.ensemble]
        options = {"ensemble": ensemble, "shots_per_setting": self.shots, "seed": rng}
        times = np.arange(num_slices)
        if not ensemble.is_random:
            experiment = csst.plan(self.state, times, num_settings=self.num_settings, **options)
            return csst.run(experiment, seed=rng)
        # Independent settings may be taken in one go and cut up, which is much quicker.
        experiment = csst.plan(self.state, num_settings=self.num_settings * num_slices, **options)
        whole = csst.run(experiment, seed=rng)
        records = tuple(whole.records[0].parts(self.num_settings))
        return replace(whole, times=times, slices=times, records=records)

    def misread(self, shadows: csst.Shadows, rng: np.random.Generator) -> csst.Shadows:
        """Add this problem's readout errors, twirled, and a calibration such as `plan` takes."""
        errors, n = self.readout_errors, shadows.num_qubits
        if errors is None:
            return shadows

        def through_device(record: Record) -> Record:
            bits = unpack(record.bits, n)
            twirl = rng.integers(2, size=(record.num_settings, n), dtype=np.uint8)
            chances = errors[bits ^ np.repeat(twirl, record.shots, axis=0), np.arange(n)]
            return replace(record, bits=pack(bits ^ (rng.random(bits.shape) < chances)))

        count = max(64, 2000 // self.shots, self.num_settings * len(shadows.slices) // 10)
        zeros = pack(np.zeros((count, self.shots, n), np.uint8))
        calibration = through_device(Record.regular(np.full((count, n), 2, np.uint8), zeros))
        records = tuple(map(through_device, shadows.records))
        return replace(shadows, records=records, calibrations=(calibration,))

    def __str__(self) -> str:
        calibrated = "" if self.readout_errors is None else ", calibrated"
        return (
            f"{self.question.name}; {self.family} of {self.state.num_qubits}; {self.ensemble}, "
            f"{self.num_settings} × {self.shots}{calibrated}"
        )


def draw_problem(seed: int | list[int], max_width: int = 6) -> Problem:
    """Draw a problem that the package accepts."""
    rng = np.random.default_rng(seed)
    family, quantity = str(rng.choice(STATES)), str(rng.choice(QUANTITIES))
    barred = ["Z basis"] * (quantity in NONLINEAR) + ["global", "blocks"] * (quantity == "overlap")
    ensemble = str(rng.choice([name for name in ENSEMBLES if name not in barred]))
    n = int(rng.integers(2, (min(max_width, 4) if ensemble == "global" else max_width) + 1))
    shots = int(rng.choice([1, 1, 1, 4, 30, 300]))
    fewest = 1 if ensemble == "Z basis" and shots >= 100 else 20
    num_settings = int(_log_uniform(rng, fewest, min(2000, max(MAX_SHOTS // shots, 50))))
    if ensemble == "balanced":
        block = ENSEMBLES[ensemble].block_size(n)
        num_settings = block * max(1, num_settings // block)
    state = draw_state(family, n, num_settings * shots, rng)
    question = draw_question(quantity, state, ensemble, rng)
    # With a calibration, the truncated mean always warns that it certifies nothing.
    calibrated = rng.random() < 1 / 4 and not question.name.endswith("truncated")
    errors = rng.uniform(0.005, 0.05, (2, n)) if calibrated else None
    return Problem(family, state, ensemble, num_settings, shots, errors, question)


def draw_state(family: str, n: int, num_shots: int, rng: np.random.Generator) -> DensityMatrix:
    """In a "rare event", all qubits are 1 in about one to ten of `num_shots`, and else all 0."""
    if family == "product":
        return DensityMatrix.from_label("".join(rng.choice(list(rng.choice(["0", "01+r"])), n)))
    if family == "Haar":
        return DensityMatrix(random_statevector(2**n, seed=rng))
    if family == "mixed":
        return random_density_matrix(2**n, seed=rng)
    chance = 0.5 if family == "GHZ" else min(_log_uniform(rng, 0.5, 10) / num_shots, 0.1)
    vector = np.zeros(2**n)
    vector[[0, -1]] = np.sqrt([1 - chance, chance])
    return DensityMatrix(Statevector(vector))


def draw_question(
    quantity: str, state: DensityMatrix, ensemble: str, rng: np.random.Generator
) -> Question:
    n = state.num_qubits
    # A balanced design promises only the Paulis of two qubits, and takes only matched estimators.
    widest = 2 if ensemble == "balanced" else n
    if quantity in NONLINEAR:
        qubits = np.sort(rng.permutation(n)[: rng.integers(1, min(widest, 4) + 1)])
        return _nonlinear(quantity, state, qubits, rng)
    allowed = ESTIMATORS if ENSEMBLES[ensemble].is_random else ESTIMATORS[:4]
    if ensemble == "Haar":  # Its least squares refuses heavy terms on few settings.
        allowed = ESTIMATORS[:2] + ESTIMATORS[4:]
    estimator = "auto" if rng.random() < 1 / 3 else str(rng.choice(allowed))
    if quantity == "fidelity" and widest == n:
        return _fidelity(state, ensemble == "Z basis", estimator, rng)

    letters = "Z" if ensemble == "Z basis" else str(rng.choice(["Z", "XYZ"]))
    weight = int(rng.integers(1, widest + 1))
    drawn = [_pauli(n, weight, letters, rng) for _ in range(1 if quantity == "Pauli" else 8)]
    labels = list(dict.fromkeys(drawn))
    if quantity == "derived":
        return _derived(labels, estimator, rng)
    total = SparsePauliOp(labels, rng.normal(size=len(labels)) if rng.random() < 0.5 else None)
    name = labels[0] if len(labels) == 1 else f"{len(labels)} {letters} strings of weight {weight}"
    return Question(
        f"{name} by {estimator}",
        lambda shadows: csst.estimate(shadows, total, estimator=estimator),
        lambda state: state.expectation_value(total).real,
        labels,
    )


def _nonlinear(
    quantity: str, state: DensityMatrix, qubits: np.ndarray, rng: np.random.Generator
) -> Question:
    n, order, seed = state.num_qubits, int(rng.integers(3, 5)), int(rng.integers(2**32))
    cut = np.arange(rng.integers(len(qubits)))
    other = DensityMatrix(0.7 * state.data + 0.3 * random_density_matrix(2**n, 1, seed=rng).data)

    def part(whole: DensityMatrix) -> DensityMatrix:
        return partial_trace(whole, [qubit for qubit in range(n) if qubit not in qubits])

    def truth(state: DensityMatrix) -> float:
        if quantity == "moment":
            transposed = part(state).partial_transpose(cut.tolist()).data
            return np.trace(np.linalg.matrix_power(transposed, order)).real
        product = np.vdot(
            part(state).data, part(other if quantity == "overlap" else state).data
        ).real
        return -np.log2(product) if quantity == "entropy" else product

    def estimate(shadows: csst.Shadows) -> csst.Estimates:
        if quantity == "moment":
            return csst.trace_moment(shadows, order, qubits, transposed=qubits[cut])
        if quantity == "overlap":
            return csst.overlap(shadows, _in_the_same_settings(shadows, other, seed), qubits)
        return (csst.purity if quantity == "purity" else csst.renyi_entropy)(shadows, qubits)

    local = csst.paulis(len(qubits), len(qubits))
    terms = [Pauli(label).apply_layout(qubits.tolist(), n).to_label() for label in local]
    name = f"moment {order}, {len(cut)} transposed," if quantity == "moment" else quantity
    return Question(f"{name} of {len(qubits)}", estimate, truth, terms)


def _in_the_same_settings(shadows: csst.Shadows, state: DensityMatrix, seed: int) -> csst.Shadows:
    rng, qubits, records = np.random.default_rng([seed, *shadows.slices]), shadows.qubits, []
    for record in shadows.records:
        flips = np.zeros(record.settings.shape[:2], np.uint8)
        draw = (shadows.ensemble, record.settings, flips, int(record.shots[0]), rng)
        records.append(
            Record.regular(record.settings, pack(sample_ideal(state.data, qubits, *draw)))
        )
    return replace(shadows, records=tuple(records), calibrations=())


def _fidelity(
    state: DensityMatrix, diagonal: bool, estimator: str, rng: np.random.Generator
) -> Question:
    n, kind = state.num_qubits, str(rng.choice(["zeros", "ones", "itself"][: 3 - diagonal]))
    if kind == "itself":
        target = Statevector(np.linalg.eigh(state.data)[1][:, -1])
    else:
        target = Statevector.from_label("01"[kind == "ones"] * n)
    terms = as_observables(DensityMatrix(target).data).paulis.labels()
    return Question(
        f"fidelity with {kind} by {estimator}",
        lambda shadows: csst.fidelity(shadows, target, estimator=estimator),
        lambda state: np.vdot(target.data, state.data @ target.data).real,
        terms,
    )


def _derived(labels: list[str], estimator: str, rng: np.random.Generator) -> Question:
    first, last = labels[0], labels[-1]
    functions = {
        "average": lambda rows: sum(rows[label] for label in labels) / len(labels),
        "difference": lambda rows: rows[first] - rows[last],
        "product": lambda rows: rows[first] * rows[last],
        "ratio": lambda rows: rows[first] / (3 + rows[last]),
    }
    kind = str(rng.choice([k for k in functions if k != "difference" or first != last]))
    function = functions[kind]
    return Question(
        f"{kind} of {first} to {last} by {estimator}",
        lambda shadows: csst.estimate(shadows, labels, estimator=estimator).derive(
            lambda rows: {kind: function(rows)}
        ),
        lambda state: function({p: state.expectation_value(Pauli(p)).real for p in labels}),
        labels,
    )


def _pauli(n: int, weight: int, letters: str, rng: np.random.Generator) -> str:
    label = np.full(n, "I")
    label[rng.permutation(n)[:weight]] = rng.choice(list(letters), weight)
    return "".join(label)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
