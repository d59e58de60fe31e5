"""Other people's measurements, against the values that come with them.

rigetti/ is from M. Demarty's Entropy_Benchmarking, and heisenberg_45/ from Hsin-Yuan Huang's
provable-ml-quantum. Neither is shipped here.
"""

from __future__ import annotations

import argparse
import csv
import re
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import qiskit_csst as csst


def read_rigetti(folder: Path) -> tuple[np.ndarray, list, list]:
    """Return the depth of each run, and its bases and bits."""
    with open(next(folder.glob("*.csv")), encoding="utf-8-sig", newline="") as file:
        _, *rows = csv.reader(file)
    bases, bits = [], []
    for _, *cells in rows:
        bases.append([list(map(int, re.findall(r"\d", cell.split(")")[0]))) for cell in cells])
        counts = [re.findall(r"'([01]+)': (\d+)", cell) for cell in cells]
        bits.append(
            [
                [list(map(int, key[::-1])) for key, n in found for _ in range(int(n))]
                for found in counts
            ]
        )
    return np.array([int(row[0]) for row in rows]), bases, bits


def rigetti(folder: Path) -> None:
    depths, bases, bits = read_rigetti(folder)
    first = csst.Shadows.from_arrays(bases[0], bits[0])
    print(
        "Rigetti, first row: Z on qubits 0, 1, 2 =",
        csst.estimate(first, ["IIZ", "IZI", "ZII"]).values[:, 0].round(4),
    )
    at_zero = [[part[row] for row in np.flatnonzero(depths == 0)] for part in (bases, bits)]
    shadows = csst.Shadows.from_arrays(*at_zero)
    purity, states = csst.purity(shadows), csst.density_matrix(shadows, method="ls")
    squared = (np.abs(states) ** 2).sum(axis=(1, 2))
    print(
        f"  depth 0: purity of each run's mean state {squared.round(4)},",
        f"on average {squared.mean():.4f}",
    )
    print(f"  unbiased {purity.values[0].round(4)} ± {purity.stderr.mean():.4f}")


def heisenberg_45(folder: Path) -> None:
    codes = np.loadtxt(next(folder.glob("*samples.txt")), dtype=int)
    pairs = np.column_stack(np.triu_indices(45, 1))
    bonds = [
        SparsePauliOp.from_sparse_list([(2 * p, pair, 1 / 3) for p in "XYZ"], 45) for pair in pairs
    ]
    matrices = [np.loadtxt(next(folder.glob(f"*_{2 * p}.txt"))).reshape(45, 45) for p in "XYZ"]
    truth = np.mean(matrices, axis=0)[*pairs.T]
    for estimator in ("mean", "auto"):
        found = csst.estimate(
            csst.Shadows.from_arrays(codes // 2, codes % 2), bonds, estimator=estimator
        )
        errors = found.values[:, 0] - truth
        print(
            f"45 qubits, {estimator}: RMS error {np.sqrt(np.mean(errors**2)):.4f}; 95% bars hold "
            f"{np.mean(np.abs(errors) <= 1.96 * found.stderr[:, 0]):.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds rigetti/ and heisenberg_45/")
    data = parser.parse_args().data
    rigetti(data / "rigetti")
    heisenberg_45(data / "heisenberg_45")
