"""Whole experiments whose curves are easy to get confidently wrong."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_csst as csst
from qiskit_csst.planning.slices import choose_slices


def coverage(signals, truth):
    return np.mean(np.abs(signals.values - truth) <= 1.96 * signals.stderr)


def test_terms_with_few_matches_reconstruct_without_bias():
    shadows = csst.run(csst.plan("0" * 6, np.arange(100), num_settings=500, seed=1), seed=1)
    strings = SparsePauliOp(["Z" * q + "I" + "Z" * (5 - q) for q in range(6)])
    for observable, estimator, truth in [(strings, "auto", 6), ("Z" * 6, "mean", 1)]:
        estimates = csst.estimate(shadows, observable, estimator=estimator)
        signals = csst.reconstruct(estimates)
        # Three standard errors of the mean over slices.
        assert signals.values.mean() == pytest.approx(truth, abs=0.3 * estimates.values.std())
        assert coverage(signals, truth) > 0.9


def test_the_faint_revivals_of_an_echo_are_in_its_band():
    hamiltonian, times = csst.ising([(q, q + 1) for q in range(7)], field=2), np.linspace(0, 4, 200)
    energies, modes = np.linalg.eigh(hamiltonian.to_matrix())
    truth = np.abs(np.exp(-1j * np.outer(times, energies)) @ np.abs(modes[0]) ** 2) ** 2
    source, covered = csst.lindblad(hamiltonian, "0" * 8), []
    for seed in range(2):
        experiment = csst.plan(source, times, num_slices=50, num_settings=2000, seed=seed)
        signals = csst.reconstruct(csst.fidelity(csst.run(experiment, seed=seed), "0" * 8))
        assert 0 <= signals.values.min() <= signals.values.max() <= 1
        covered.append(coverage(signals, truth))
    # One run's coverage scatters by about 0.1.
    assert np.mean(covered) > 0.95 - 2 * 0.1 / np.sqrt(len(covered))


def test_correlations_of_free_fermions_from_few_slices_are_covered(rng):
    times, (first, second) = np.linspace(0, 1.4, 57), np.triu_indices(14, 1)
    energies, modes = np.linalg.eigh(np.eye(14, k=1) + np.eye(14, k=-1))
    evolution = (modes * np.exp(-1j * times[:, None, None] * energies)) @ modes.T
    hopping = (evolution * (np.arange(14) % 2)) @ evolution.conj().transpose(0, 2, 1)
    z = 1 - 2 * np.einsum("tii->ti", hopping).real
    truth = (z[:, first] * z[:, second] - 4 * np.abs(hopping[:, first, second]) ** 2).T

    slices = choose_slices(57, 16, "spread", rng)
    matches = rng.binomial(2000, 1 / 9, (91, 16))
    values = 2 * rng.binomial(matches, np.clip((1 + truth[:, slices]) / 2, 0, 1)) / matches - 1
    stderr = np.sqrt((1 - values**2 + 4 / matches) / matches)
    signals = csst.reconstruct(csst.Estimates(values, stderr, times=times, slices=slices))
    assert coverage(signals, truth) > 0.9
