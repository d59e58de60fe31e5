import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft
from sklearn.linear_model import Lasso as ReferenceLasso

import qiskit_csst as csst
from qiskit_csst.reconstruction.samples import Samples
from qiskit_csst.reconstruction.sparse import fitting, splitting
from qiskit_csst.reconstruction.sparse.bases import BASES, Basis
from qiskit_csst.reconstruction.sparse.programs import Lasso, Qcbp


def l1_norm(signals, basis):
    return np.abs((fft.dct if basis == "dct" else fft.fft)(signals, norm="ortho")).sum(axis=1)


def objective(program, samples, signals, basis):
    squares = (((signals[:, samples.slices] - samples.values) / samples.noise) ** 2).sum(axis=1)
    if isinstance(program, Qcbp):
        assert (squares <= samples.measured.sum(axis=1) * (1 + 1e-5)).all()
        squares = 0
    return l1_norm(signals, basis) + squares / 2


@pytest.fixture
def awkward(ringing, measure, rng):
    def make(num_times):
        noise = 0.03 * np.exp(rng.normal(size=(3, 24)))
        truth, missing = ringing(3, num_times, 2, 25), rng.random((3, 24)) < 0.15
        return Samples.of(measure(truth, 24, noise, missing=missing))

    return make


@pytest.mark.parametrize("program", [Qcbp(), Lasso()])
@pytest.mark.parametrize(("basis", "num_times"), [("dct", 50), ("dft", 50), ("dft", 49)])
def test_batched_solver_reaches_the_objective_of_cvxpy(awkward, program, basis, num_times):
    samples = awkward(num_times)
    signals, gaps = splitting.solve_batched(program, samples, basis)
    reference = objective(program, samples, fitting.solve(program, samples, basis, "cvxpy"), basis)
    assert gaps.max() <= 1e-4
    np.testing.assert_allclose(objective(program, samples, signals, basis), reference, rtol=1.01e-4)


@pytest.mark.parametrize("program", [Qcbp(), Lasso()])
def test_gap_bounds_the_true_excess_even_far_from_the_optimum(awkward, program, monkeypatch):
    samples = awkward(50)
    best = objective(program, samples, fitting.solve(program, samples, "dct", "cvxpy"), "dct")
    monkeypatch.setattr(splitting, "MAX_ITERATIONS", 1)
    signals, gaps = splitting.solve_batched(program, samples, "dct")
    excess = 1 - best / objective(program, samples, signals, "dct")
    assert (excess > 1e-3).all() and (excess <= gaps).all()


def test_noise_on_either_side_of_the_radius_is_certified_quickly(rng, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_ITERATIONS", 300)
    values = rng.normal(size=(4, 60))
    values *= np.array([[0.5], [0.9999], [1.0001], [1.01]]) / np.sqrt((values**2).mean(1))[:, None]
    samples = Samples(
        values, np.ones_like(values), np.sort(rng.permutation(100)[:60]), np.arange(100.0)
    )
    signals, gaps = splitting.solve_batched(Qcbp(), samples, "dct")
    assert gaps.max() <= 1e-4
    assert signals.any(axis=1).tolist() == [False, False, True, True]


def test_cvxpy_takes_what_is_not_certified(awkward, monkeypatch):
    samples = awkward(50)
    converged = fitting.solve(Qcbp(), samples, "dct")
    monkeypatch.setattr(splitting, "MAX_ITERATIONS", 1)
    rescued = fitting.solve(Qcbp(), samples, "dct")
    np.testing.assert_allclose(l1_norm(rescued, "dct"), l1_norm(converged, "dct"), rtol=1.01e-4)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(2, 40), st.integers(0, 1000), st.sampled_from(BASES))
def test_qcbp_is_feasible_and_no_larger_than_a_feasible_truth(num_times, seed, basis):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(2, num_times))
    slices = np.sort(rng.choice(num_times, rng.integers(1, num_times + 1), replace=False))
    noise = rng.uniform(0.05, 2, (2, len(slices)))
    values = truth[:, slices] + noise * rng.uniform(-1, 1, noise.shape)
    samples = Samples(values, noise, slices, np.arange(float(num_times)))
    signals = fitting.solve(Qcbp(), samples, basis)
    assert (objective(Qcbp(), samples, signals, basis) <= 1.0001 * l1_norm(truth, basis)).all()


def test_alpha_means_what_it_does_in_scikit_learn(ringing, measure):
    estimates = measure(ringing(1, 100, 2, 20), 50)
    design = fft.dct(np.eye(100)[estimates.slices], norm="ortho")
    reference = ReferenceLasso(4e-4, fit_intercept=False, tol=1e-12, max_iter=10**5)
    expected = fft.idct(reference.fit(design, estimates.values[0]).coef_, norm="ortho")
    signals = csst.reconstruct(estimates, method="lasso", alpha=4e-4)
    np.testing.assert_allclose(signals.values[0], expected, atol=2e-3)


@pytest.mark.parametrize("basis", BASES)
def test_exactly_sparse_signal_is_recovered_from_exact_samples(measure, basis):
    phase = np.pi * (np.arange(200) + 0.5) / 200
    truth = np.cos(170 * phase) - 0.5 * np.cos(34 * phase)
    signals = csst.reconstruct(measure(truth, 60, 0.0), method="qcbp", basis=basis)
    np.testing.assert_allclose(signals.values[0], truth, atol=1e-3)


def test_blind_lasso_is_near_the_best_alpha(ringing, measure):
    truth = ringing(12, fastest=40)
    estimates = measure(truth, 100)

    def error(signals):
        return np.sqrt(((signals - truth) ** 2).mean())

    samples = Samples.of(estimates)
    swept = [
        error(fitting.solve(Lasso(), fitting.penalised(samples, np.full(12, alpha)), "dct"))
        for alpha in np.geomspace(3e-5, 1e-3, 6)
    ]
    assert error(csst.reconstruct(estimates, method="lasso").values) < 1.15 * min(swept)


def test_worst_case_radius_is_the_theorems(ringing, measure):
    given = measure(ringing(2), 100, 0.005)
    certified = csst.Estimates(
        given.values, given.stderr, times=given.times, slices=given.slices, half_width=0.02
    )
    gaussian = 0.005 * np.sqrt(2 * np.log(2 * 200 / 0.01))
    for estimates, bound in [(certified, 0.02), (given, gaussian)]:
        signals = csst.reconstruct(estimates, method="qcbp", radius="worst_case")
        misfit = np.linalg.norm(signals.values[:, given.slices] - given.values, axis=1)
        np.testing.assert_allclose(misfit, np.sqrt(100) * bound, rtol=1e-4)


def test_forcing_cvxpy_gives_the_same_signals(ringing, measure):
    estimates = measure(ringing(2, 60, 2, 12), 30)
    forced = csst.reconstruct(estimates, solver="cvxpy")
    assert forced.method == "qcbp"
    fast = csst.reconstruct(estimates, method="qcbp")
    np.testing.assert_allclose(forced.values, fast.values, atol=3e-3)


@pytest.mark.parametrize("basis", BASES)
def test_random_slices_get_the_documented_program(ringing, rng, basis):
    slices = np.sort(rng.choice(80, 30, replace=False))
    values = ringing(2, 80, 2, 25)[:, slices] + 0.03 * rng.normal(size=(2, 30))
    samples = Samples(values, np.full((2, 30), 0.03), slices, np.arange(80.0))
    signals, _ = fitting.fit_qcbp(samples, basis, "auto").at(np.arange(2), samples.grid)
    best = l1_norm(fitting.solve(Qcbp(), samples, basis, "cvxpy"), basis)
    np.testing.assert_allclose(objective(Qcbp(), samples, signals, basis), best, rtol=1.01e-4)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_do_not_matter(awkward, scale):
    samples = awkward(50)
    scaled = Samples(scale * samples.values, scale * samples.noise, samples.slices, samples.grid)
    expected = l1_norm(fitting.solve(Qcbp(), samples, "dct"), "dct")
    for solver in fitting.SOLVERS:
        found = l1_norm(fitting.solve(Qcbp(), scaled, "dct", solver), "dct")
        np.testing.assert_allclose(found / scale, expected, rtol=2e-4)


@pytest.mark.parametrize("size", [400, 401])
@pytest.mark.parametrize("num_positions", [50, 6000])
@pytest.mark.parametrize("name", BASES)
def test_basis_continues_its_waves_between_the_points(rng, name, size, num_positions):
    def signal(x):
        turns = np.pi * (x + 0.5) / size if name == "dct" else 2 * np.pi * x / size
        return 0.3 + np.cos(7 * turns) - np.cos(199 * turns + (name == "dft"))

    basis = Basis.complete(name, size, start=-6, stride=3)
    positions = rng.uniform(0, 3 * (size - 3), num_positions)
    values = basis.evaluate(basis.analyse(signal(np.arange(size))[None]), positions)
    np.testing.assert_allclose(values[0], signal((positions + 6) / 3), atol=1e-6)
