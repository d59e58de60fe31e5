"""`csst demo`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from qiskit_csst.demo import NUM_QUBITS, NUM_SLICES, NUM_TIMES, compare


def add_commands(commands: Any) -> None:
    summary = "simulate a small quench, and compare with plain smoothing of the same data"
    parser = commands.add_parser("demo", help=summary, description=summary.capitalize() + ".")
    parser.add_argument(
        "--figure", type=Path, default=Path("csst-demo.png"), help="where to draw (%(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for every random choice (%(default)s)")
    parser.set_defaults(action=_demo)


def _demo(options: argparse.Namespace) -> None:
    from qiskit_csst.plotting.demo import plot_comparison

    if not options.figure.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {options.figure}: create its folder first.")
    print(f"Quenching a {NUM_QUBITS}-qubit Ising chain on Aer...", flush=True)
    result = compare(options.seed)
    print(
        f"{len(result.signals)} observables at {NUM_TIMES} times, from {result.num_shots:,} shots "
        f"at {NUM_SLICES} slices.\nEvery method gets the same estimates, and is scored on all of "
        f"them.\n\n{'':<24}RMS error   squared, over the default's"
    )
    ours = result.error(result.signals.values)
    rows = result.rivals | {f"default ({result.signals.method})": result.signals.values}
    for name, values in rows.items():
        error = result.error(values)
        print(f"{name:<24}{error:>9.4f}   {(error / ours) ** 2:>7.1f} ×")
    print(f"\nThe default's 95% band holds {result.coverage:.1%} of the exact values.")
    plot_comparison(result).savefig(options.figure, dpi=130)
    print(f"Wrote {options.figure}")
