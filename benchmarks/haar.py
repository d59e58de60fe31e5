"""Haar-random settings: their error bars, their precision beside random Paulis, and their speed.

    python -m benchmarks.haar coverage|precision|speed

`speed` compares with qurrium, if that is installed.
"""

from __future__ import annotations

import argparse
import resource
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, partial_trace, random_statevector

import qiskit_csst as csst
from benchmarks.problems import STATES, draw_state
from benchmarks.stopwatch import timed


def repeated(
    state: DensityMatrix, ensemble: str, sizes: tuple[int, int, int], seed: int
) -> csst.Shadows:
    """Return independent runs as slices. The seed is that of the shots alone."""
    repeats, settings, shots = sizes
    options = {"ensemble": ensemble, "shots_per_setting": shots, "seed": 1}
    whole = csst.run(csst.plan(state, num_settings=repeats * settings, **options), seed=seed)
    records, times = tuple(whole.records[0].parts(settings)), np.arange(repeats)
    return replace(whole, times=times, slices=times, records=records)


def coverage(repeats: int = 400, n: int = 3) -> None:
    print("State, settings × shots, Paulis, fidelity, purity, overlap, p3, p4, transposed p3, p4")
    rng, labels = np.random.default_rng(0), csst.paulis(n, n)
    for sizes in ((2000, 1), (100, 1000)):
        for family in STATES[:4]:
            state = draw_state(family, n, 0, rng)
            target = random_statevector(2**n, seed=rng)
            other = DensityMatrix(0.7 * state.data + 0.3 * DensityMatrix(target).data)
            first = repeated(state, "local_haar", (repeats, *sizes), 1)
            second = repeated(other, "local_haar", (repeats, *sizes), 2)
            values = [state.expectation_value(SparsePauliOp(label)).real for label in labels]
            checks = [
                (csst.estimate(first, labels), np.reshape(values, (-1, 1))),
                (csst.fidelity(first, target), state.expectation_value(target.to_operator()).real),
                (csst.purity(first), state.purity().real),
                (csst.overlap(first, second), np.vdot(state.data, other.data).real),
            ]
            for cut in ([], [0]):
                found = csst.trace_moment(first, [3, 4], transposed=cut)
                levels = np.linalg.eigvalsh(state.partial_transpose(cut).data)
                checks += [(found.select([f"p{k}"]), (levels**k).sum()) for k in (3, 4)]
            shares = [np.mean(abs(one.values - truth) < 1.96 * one.stderr) for one, truth in checks]
            cells = " | ".join(f"{share:.1%}" for share in shares)
            print(f"| {family} | {sizes[0]} × {sizes[1]} | {cells} |", flush=True)


def hamming_purity(shadows: csst.Shadows) -> np.ndarray:
    """The usual formula of Brydges et al., 2^k Σ (−2)^−distance over two shots of one setting."""
    bits, n = shadows.to_arrays()[1], shadows.num_qubits
    outcomes, shots = bits @ 2 ** np.arange(n), bits.shape[2]
    counts = np.apply_along_axis(np.bincount, 2, outcomes, minlength=2**n)
    kernel = 2**n * (-0.5) ** np.bitwise_count(np.arange(2**n)[:, None] ^ np.arange(2**n))
    return (((counts @ kernel) * counts).sum(axis=2).mean(axis=1) - shots * 2**n) / (
        shots * (shots - 1)
    )


def precision(repeats: int = 60) -> None:
    print("RMS error of a purity: state, qubits, settings × shots, Paulis, Haar, usual formula")
    rng = np.random.default_rng(1)
    for n, *sizes in ((3, 100, 300), (4, 200, 300), (6, 200, 300), (4, 5000, 1)):
        for family in STATES[:3]:
            state = draw_state(family, n, 0, rng)
            paulis, haar = (
                repeated(state, name, (repeats, *sizes), 1)
                for name in ("local_pauli", "local_haar")
            )
            found = [csst.purity(paulis).values, csst.purity(haar).values]
            found += [hamming_purity(haar)] if sizes[1] > 1 else []
            cells = " | ".join(f"{np.sqrt(np.mean((one - 1) ** 2)):.3f}" for one in found)
            print(f"| {family} | {n} | {sizes[0]} × {sizes[1]} | {cells} |", flush=True)


def speed(n: int = 96, size: int = 1024, window: int = 6) -> None:
    edges = [(site, site + 1) for site in range(n - 1)]
    circuit = csst.trotter(csst.ising(edges), "0" * n, steps=1)(0.5)
    options = {"num_settings": size, "shots_per_setting": size, "ensemble": "local_haar", "seed": 1}
    simulating, shadows = timed(lambda: csst.run(csst.plan(circuit, **options), seed=1))
    labels = csst.paulis(n, 2, edges=edges)
    estimating, estimates = timed(lambda: csst.estimate(shadows, labels))
    ours, purities = timed(lambda: csst.purity(shadows, window=window))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    covered = np.abs(estimates.values - csst.exact(circuit, [0], labels)) < 1.96 * estimates.stderr
    print(
        f"Simulating {simulating:.1f} s; {len(labels)} Paulis {estimating:.2f} s, covering "
        f"{covered.mean():.1%}; {len(purities)} purities {ours:.2f} s; peak {peak:.2f} GB"
    )
    # One step reaches no further than the next site, so inner windows are all alike.
    short = csst.trotter(csst.ising(edges[: window + 3]), "0" * (window + 4), steps=1)(0.5)
    truth = partial_trace(DensityMatrix(short), [0, 1, window + 2, window + 3]).purity().real
    error = np.sqrt(np.mean((purities.values[2:-2] - truth) ** 2))
    print(f"RMS error of the inner windows: {error:.4f}")

    from qurry.process.randomized_measure import randomized_entangled_entropy

    letters = np.ascontiguousarray(shadows.to_arrays()[1][0, :, :, ::-1]) + ord("0")
    counts = [dict(Counter(row.tobytes().decode() for row in setting)) for setting in letters]
    windows = [list(range(start, start + window)) for start in range(len(purities))]
    theirs, found = timed(
        lambda: [randomized_entangled_entropy(size, counts, one)["purity"] for one in windows]
    )
    print(
        f"qurrium {theirs:.1f} s, {theirs / ours:.0f} times as long, with the RMS error "
        f"{np.sqrt(np.mean((np.array(found)[2:-2] - truth) ** 2)):.4f}"
    )


if __name__ == "__main__":
    parts = {"coverage": coverage, "precision": precision, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", csst.CsstWarning)
    parts[parser.parse_args().part]()
