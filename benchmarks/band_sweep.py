"""The calibration sweep in time: whole experiments drawn at random, and how their bands cover.

A case is a source, a way to measure it, a quantity, a pattern of slices and a method. It is run
several times with fresh slices and shots, and its coverage is over the runs that did not warn.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector, partial_trace

import qiskit_csst as csst
from benchmarks.problems import ENOUGH_MATCHES, STATES, draw_state
from qiskit_csst.planning.slices import choose_slices

PATTERNS = ("spread", "uniform", "strided", "nearly strided", "all", "logarithmic", "uneven")
QUANTITIES = ("Paulis", "Paulis", "one Pauli", "sum", "echo", "purity", "site average")
ESTIMATORS = ("auto", "auto", "auto", "mean", "median_of_means", "rls")
METHODS = ("auto",) * 6 + ("qcbp", "lasso")


@dataclass(frozen=True)
class Case:
    """`load` is the Hamiltonian's widest gap over the slices' mean Nyquist frequency.

    `matches` is how many settings should measure the rarest term that the quantity may have.
    """

    name: str
    pattern: str
    quantity: str
    method: str
    load: float
    matches: float
    num_slices: int
    source: object
    times: np.ndarray
    options: dict
    estimate: Callable[[csst.Shadows], csst.Estimates]
    truth: np.ndarray

    @property
    def well_posed(self) -> bool:
        """Whether there are two slices to the half turn, and enough matches of every term."""
        return self.load <= 0.5 and self.pattern != "logarithmic" and self.matches >= ENOUGH_MATCHES

    def slices(self, rng: np.random.Generator) -> np.ndarray:
        size, count = len(self.times), self.num_slices
        if self.pattern == "strided":
            return np.arange(count) * ((size - 1) // (count - 1))
        if self.pattern == "nearly strided":
            return np.rint(np.linspace(0, size - 1, count)).astype(int)
        return choose_slices(size, count, "uniform" if self.pattern == "uniform" else "spread", rng)

    def measure(self, rng: np.random.Generator) -> csst.Estimates:
        options = self.options | {"slices": self.slices(rng), "seed": rng}
        return self.estimate(csst.run(csst.plan(self.source, self.times, **options), seed=rng))

    def reconstruct(self, estimates: csst.Estimates) -> csst.Signals:
        signals = csst.reconstruct(estimates, method=self.method)
        if self.quantity == "site average":
            return signals.derive(lambda rows: {"mean": np.mean(list(rows.values()), axis=0)})
        return signals


def draw_case(seed: list[int], max_slices: int = 100) -> Case:
    rng = np.random.default_rng(seed)
    n, family = int(rng.integers(2, 5)), str(rng.choice(STATES))
    pattern, quantity = str(rng.choice(PATTERNS)), str(rng.choice(QUANTITIES))
    method = "auto" if pattern in ("logarithmic", "uneven") else str(rng.choice(METHODS))
    count = int(_log_uniform(rng, 12, max_slices + 1))
    ensemble = str(rng.choice(["local_pauli", "local_pauli", "local_pauli", "global_clifford"]))
    shots = int(rng.choice([1, 1, 10, 100]))
    settings = int(_log_uniform(rng, 100, 300 if shots > 1 or "global" in ensemble else 3000))
    estimator, load = str(rng.choice(ESTIMATORS)), _log_uniform(rng, 0.15, 1.5)

    hamiltonian = _hamiltonian(n, rng)
    span = load * np.pi * (count - 1) / np.ptp(np.linalg.eigvalsh(hamiltonian.to_matrix()))
    times = span * _grid(pattern, count, rng)
    rate = rng.choice([0, 1, 4]) / span / n
    jumps = [
        rate**0.5 * SparsePauliOp(["X", "Y"], [0.5, 0.5j]).apply_layout([q], n) for q in range(n)
    ]
    state = draw_state(family, n, settings * shots, rng)
    states = _evolve(state, hamiltonian, jumps, times)
    estimate, truth = _question(quantity, estimator, states, rng)
    name = (
        f"{quantity} by {estimator} and {method}; {family} of {n}; {ensemble}, "
        f"{settings} × {shots}; {count} {pattern} slices at load {load:.2f}"
    )
    source = csst.lindblad(hamiltonian, state, jumps if rate else ())
    weight = {"site average": 1, "purity": 2, "echo": n}.get(quantity, min(n, 3))
    matches = settings / (2**n + 1 if "global" in ensemble else 3**weight)
    if estimator == "median_of_means" and quantity != "purity":
        matches /= 2  # Each of its ten groups needs two.
    options = {"ensemble": ensemble, "num_settings": settings, "shots_per_setting": shots}
    return Case(
        name,
        pattern,
        quantity,
        method,
        load,
        matches,
        count,
        source,
        times,
        options,
        estimate,
        truth,
    )


def _hamiltonian(n: int, rng: np.random.Generator) -> SparsePauliOp:
    chain = [(q, q + 1) for q in range(n - 1)]
    kind = rng.integers(3)
    if kind == 0:
        return csst.ising(chain, field=rng.uniform(0.3, 2))
    if kind == 1:
        return csst.heisenberg(chain, anisotropy=rng.uniform(0, 1.5), field=rng.uniform(-1, 1, n))
    labels = csst.paulis(n, 2)
    return SparsePauliOp(labels, rng.normal(size=len(labels)))


def _grid(pattern: str, count: int, rng: np.random.Generator) -> np.ndarray:
    if pattern == "logarithmic":
        return np.geomspace(10 ** -rng.uniform(1.5, 3), 1, 3 * count)
    if pattern == "uneven":
        return np.sort(np.append(rng.random(3 * count), [0, 1]))
    if pattern == "all":
        return np.linspace(0, 1, count)
    extra = rng.integers(1, count - 1) * (pattern != "strided")
    return np.linspace(0, 1, rng.integers(2, 7) * (count - 1) + 1 + extra)


def _evolve(
    state: DensityMatrix, hamiltonian: SparsePauliOp, jumps: list, times: np.ndarray
) -> list[DensityMatrix]:
    """Solve the master equation by diagonalising it, independently of the package."""
    one, h = np.eye(state.dim), hamiltonian.to_matrix()
    generator = -1j * (np.kron(h, one) - np.kron(one, h.T))
    for jump in (operator.to_matrix() for operator in jumps):
        loss = jump.conj().T @ jump / 2
        generator += np.kron(jump, jump.conj()) - np.kron(loss, one) - np.kron(one, loss.T)
    rates, modes = np.linalg.eig(generator)
    start = np.linalg.solve(modes, state.data.ravel())
    return [DensityMatrix((modes @ (start * np.exp(rates * t))).reshape(one.shape)) for t in times]


def _question(
    quantity: str, estimator: str, states: list[DensityMatrix], rng: np.random.Generator
) -> tuple[Callable[[csst.Shadows], csst.Estimates], np.ndarray]:
    n, matrices = states[0].num_qubits, np.array([state.data for state in states])

    def values(operators: list) -> np.ndarray:
        return np.einsum("oij,tji->ot", [one.to_matrix() for one in operators], matrices).real

    if quantity == "purity":
        qubits = list(range(rng.integers(1, 3)))
        traced = [partial_trace(state, range(len(qubits), n)).purity().real for state in states]
        return lambda shadows: csst.purity(shadows, qubits), np.array([traced])
    if quantity == "echo":
        target = Statevector(np.linalg.eigh(matrices[0])[1][:, -1])
        truth = values([target.to_operator()])
        return lambda shadows: csst.fidelity(shadows, target, estimator=estimator), truth
    labels = csst.paulis(n, min(n, 3))
    if quantity == "site average":
        labels = [label for label in csst.paulis(n, 1) if "Z" in label]
    elif quantity != "Paulis":
        labels = rng.choice(labels, 1 if quantity == "one Pauli" else 6, replace=False).tolist()
    operators = [SparsePauliOp(labels)] if quantity == "sum" else list(map(Pauli, labels))
    truth = values(operators)
    if quantity == "site average":
        truth = truth.mean(axis=0, keepdims=True)
    return lambda shadows: csst.estimate(shadows, operators, estimator=estimator), truth


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class Outcome:
    """Each run's coverage and whether it warned, and the bar over the error in all the runs.

    `moves` says whether the truth varies by more than the band's width.
    """

    case: Case
    covered: np.ndarray
    warned: np.ndarray
    width: float
    moves: bool

    @property
    def coverage(self) -> float:
        return 1.0 if self.warned.all() else float(self.covered[~self.warned].mean())


def run_case(case: Case, seed: list[int], repeats: int) -> Outcome:
    rng, errors, bars, warned = np.random.default_rng([*seed, 1]), [], [], []
    for _ in range(repeats):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", csst.CsstWarning)
            signals = case.reconstruct(case.measure(rng))
        errors.append(signals.values - case.truth)
        bars.append(signals.stderr)
        # Finding only noise, or a gap, is no excuse for a band that misses, and no false alarm.
        texts = [str(one.message) for one in caught if one.category is csst.CsstWarning]
        warned.append(any("from noise" not in t and "no data for" not in t for t in texts))
    errors, bars = np.array(errors), np.array(bars)
    covered = (np.abs(errors) <= 1.96 * bars).mean(axis=(1, 2))
    width = np.sqrt(np.mean(bars**2) / np.mean(errors**2))
    moves = case.truth.var(axis=1).mean() > np.mean(bars**2)
    return Outcome(case, covered, np.array(warned), width, moves)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print every case")
    arguments = parser.parse_args()
    outcomes = []
    for number in range(arguments.cases):
        seed = [arguments.seed, number]
        case = draw_case(seed)
        outcome = run_case(case, seed, arguments.repeats)
        if outcome.coverage < 0.9:
            # A few runs of one series say little, so a suspect is judged on many fresh ones.
            outcome = run_case(case, [*seed, 2], 6 * arguments.repeats)
        outcomes.append(outcome)
        if arguments.verbose:
            warned = outcome.warned.mean()
            print(
                f"{number} {outcome.coverage:.1%} {outcome.width:.2f} {warned:.0%} {case.name}",
                flush=True,
            )
    report(outcomes)


def report(outcomes: list[Outcome]) -> None:
    print(f"{sum(o.coverage < 0.9 for o in outcomes)} of {len(outcomes)} cases cover under 90%:")
    for one in sorted(outcomes, key=lambda one: one.coverage)[:8]:
        print(f"  {one.coverage:.1%}, bar / error {one.width:.2f}: {one.case.name}")
    posed = [one for one in outcomes if one.case.well_posed]
    for name, is_default in [("the default", True), ("QCBP or the LASSO", False)]:
        warned = [one.warned.mean() for one in posed if (one.case.method == "auto") == is_default]
        print(f"{sum(warned):.1f} of {len(warned)} well-posed cases warn, by {name}")
    # Where the truth holds still, the error is next to nothing, and any honest band is far wider.
    lively = [one for one in outcomes if one.case.method == "auto" and one.moves]
    for name, group in [("all", outcomes), ("the default's moving", lively)]:
        widths = np.quantile([one.width for one in group], [0.1, 0.5, 0.9]).round(2)
        print(f"Bar over error in {name} cases, at the quantiles 0.1, 0.5 and 0.9: {widths}")


if __name__ == "__main__":
    main()
