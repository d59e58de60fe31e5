import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import qiskit_csst as csst
from qiskit_csst.planning.slices import choose_slices


def table(values, stderr, **options):
    size = np.shape(values)[-1]
    return csst.Estimates(values, stderr, times=np.arange(size), slices=np.arange(size), **options)


def mean_of_rows(rows):
    return {"mean": np.mean(list(rows.values()), axis=0)}


def scores(result, truth):
    """The RMS error in units of the error bars."""
    return np.sqrt(np.mean(((result.values - truth) / result.stderr) ** 2))


@given(st.integers(1, 12), st.integers(1, 9), st.integers(0, 10**6))
def test_a_linear_function_gets_its_exact_error(num_rows, num_slices, seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(num_slices, num_rows, num_rows + 1))
    covariance = factors @ factors.transpose(0, 2, 1)
    stderr = np.sqrt(np.einsum("sii->is", covariance))
    correlation = covariance / (stderr.T[:, :, None] * stderr.T[:, None, :])
    weights, values = rng.normal(size=num_rows), rng.normal(size=stderr.shape)

    def function(rows):
        return {"sum": weights @ np.array(list(rows.values()))}

    derived = table(values, stderr, correlation=correlation).derive(function)
    np.testing.assert_allclose(derived["sum"], weights @ values)
    np.testing.assert_allclose(derived.stderr[0] ** 2, weights @ covariance @ weights, rtol=1e-3)
    alone = table(values, stderr).derive(function)
    np.testing.assert_allclose(alone.stderr[0] ** 2, weights**2 @ stderr**2, rtol=1e-3)
    assert alone.shared_stderr is None


def test_errors_follow_through_selection_pickling_and_a_second_function():
    first = table([[1.0, 2], [3, 5], [7, 9]], [0.1, 0.2, 0.3], labels=["a", "b", "c"])
    first = first.select(["c", "a"]).derive(lambda r: {"s": r["a"] + r["c"], "d": r["a"] - r["c"]})
    back = pickle.loads(pickle.dumps(first)).derive(lambda r: {"a": (r["s"] + r["d"]) / 2})
    np.testing.assert_allclose([back.values[0], back.stderr[0]], [[1, 2], [0.1, 0.1]], rtol=1e-4)


def test_a_shared_error_does_not_average_over_slices_and_cancels_in_a_difference():
    estimates = table(np.ones((1, 25)), np.hypot(0.5, 0.2), shared_stderr=0.2)
    derived = estimates.derive(lambda r: {"mean": r["O0"].mean(), "change": r["O0"] - r["O0"][0]})
    np.testing.assert_allclose(derived.stderr[:, -1], [np.hypot(0.1, 0.2), 0.5 * 2**0.5], rtol=1e-3)
    # What every slice has from the first one is half of its variance, and is shared.
    assert derived.shared_stderr[1, 10] == pytest.approx(0.5, rel=0.05)


def test_products_and_ratios_match_their_real_scatter():
    rng, truth = np.random.default_rng(1), np.array([[0.5], [-0.8]])
    correlation = np.array([[1, 0.7], [0.7, 1]])
    values = truth + 0.05 * rng.multivariate_normal([0, 0], correlation, 2000).T
    derived = table(values, 0.05, correlation=correlation).derive(
        lambda r: {"product": r["O0"] * r["O1"], "ratio": r["O0"] / r["O1"]}
    )
    # The RMS of 2000 unit scores is within 4 / √4000 of 1.
    assert scores(derived.select(0), -0.4) == pytest.approx(1, abs=0.07)
    assert scores(derived.select(1), -0.625) == pytest.approx(1, abs=0.07)


def test_the_bias_of_a_sum_of_squares_is_in_its_bar_and_outlives_averaging():
    values = 0.1 * np.random.default_rng(2).normal(size=(50, 60))
    derived = table(values, 0.1).derive(lambda r: {"power": sum(row**2 for row in r.values())})
    np.testing.assert_allclose(derived.shared_stderr, 50 * 0.1**2, rtol=0.01)
    assert (derived.values < 1.96 * derived.stderr).all()


def test_no_honest_bar_and_no_value_are_warned_of():
    estimates = table([[1.0, 1, np.nan], [0.05, 1, 1]], 0.1)
    with pytest.warns(csst.CsstWarning) as caught:
        ratio = estimates.derive(lambda r: {"ratio": r["O0"] / r["O1"]})
    assert [str(one.message)[:30] for one in caught] == [
        "1 of 3 derived values, such as",
        "No honest error bar exists for",
    ]
    assert ratio.missing.tolist() == [[False, False, True]]


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        ("O0", TypeError, "takes a function"),
        (lambda r: r["O0"], TypeError, "returns a dict"),
        (lambda r: {"a": r["O9"]}, KeyError, "nearest labels"),
        (lambda r: {"a": r["O0"][:2]}, ValueError, "one value for each of the 3"),
        (lambda r: {"a": 1j * r["O0"]}, TypeError, "real numbers"),
        (lambda r: {"a": r["O0"] + np.random.default_rng().random()}, ValueError, "same answer"),
        (lambda r: {str(r["O0"][0]): r["O0"]}, ValueError, "same labels"),
    ],
)
def test_bad_functions_are_refused(function, error, message):
    with pytest.raises(error, match=message):
        table(np.ones((2, 3)), 0.1).derive(function)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.eye(2), "must have shape"),
        (0.01 * np.eye(3), "ones on its diagonal"),
        (np.tri(3), "symmetric"),
        (1.9 * np.eye(3) - 0.9, "positive semidefinite"),
    ],
)
def test_bad_correlations_are_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        table(np.ones((3, 4)), 0.1, correlation=correlation)


def test_memory_is_linear_in_the_rows():
    estimates = table(np.ones((20_000, 4)), 0.1)
    tracemalloc.start()
    pair = estimates.derive(lambda r: {"sum": r["O7"] + r["O19999"]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * estimates.values.nbytes and pair.stderr == pytest.approx(
        0.1 * 2**0.5, rel=0.15
    )


@pytest.fixture(scope="module")
def ringing():
    """Signals of 40 unrelated mixtures of three lines, their truth, and their times."""
    rng, times = np.random.default_rng(3), np.linspace(0, 10, 150)
    waves = np.exp(np.outer([1j, 2.2j - 0.1, 4j - 0.2], times))
    truth = 0.2 * (rng.normal(size=(40, 3, 2)) @ [1, 1j] @ waves).real
    slices = choose_slices(150, 60, "spread", rng)
    values = truth[:, slices] + 0.05 * rng.normal(size=(40, 60))
    return csst.reconstruct(csst.Estimates(values, 0.05, times=times, slices=slices)), truth, times


def test_functions_of_signals_cover_within_a_time_and_across_times(ringing):
    signals, truth, _ = ringing
    for function in [
        lambda a: a[::2] * a[1::2],
        lambda a: np.cumsum(a, axis=1),
        lambda a: np.gradient(a, axis=1),
    ]:
        derived = signals.derive(
            lambda r, f=function: dict(enumerate(f(np.array(list(r.values())))))
        )
        assert 0.55 < scores(derived, function(truth)) < 1.2


def test_derived_signals_can_be_evaluated_plotted_and_pickled(ringing):
    signals, _, times = ringing
    between = (times[1:] + times[:-1]) / 2
    expected = signals.at(between)
    products = [signals.derive(lambda r: {"x": r["O0"] * r[name]}) for name in ("O1", "O2")]  # noqa: B023
    faded = signals.derive(lambda r: {"x": r["O0"] * np.exp(-times)})
    for derived, other, tolerance in [
        (products[1], expected["O2"], 1e-12),
        (products[0], expected["O1"], 1e-3),
        (pickle.loads(pickle.dumps(products[1])), expected["O2"], 1e-3),
        (faded, np.exp(-between), 1e-3),
    ]:
        np.testing.assert_allclose(derived.at(between)["x"], expected["O0"] * other, atol=tolerance)
        assert derived.cv_error[0] < 0.05 and len(derived.plot().axes[0].collections) == 2
    np.testing.assert_allclose(
        faded.estimates["x"], signals.estimates["O0"] * np.exp(-signals.estimates.column_times)
    )


@pytest.mark.parametrize("method", ["auto", "qcbp"])
def test_an_average_of_sites_that_share_their_shots_is_no_surer_than_one_site(method):
    circuit = QuantumCircuit(4)
    circuit.ry(2.1 * Parameter("t"), 0)
    circuit.cx(0, [1, 2, 3])
    experiment = csst.plan(
        circuit,
        np.linspace(0, 6, 90),
        num_slices=40,
        ensemble=csst.LocalEnsemble("Z"),
        num_settings=1,
        shots_per_setting=200,
        seed=1,
    )
    estimates = csst.estimate(csst.run(experiment, seed=1), ["IIIZ", "IIZI", "IZII", "ZIII"])
    for result in (estimates, csst.reconstruct(estimates, method=method)):
        ratio = np.median(result.derive(mean_of_rows).stderr / result.stderr[0])
        assert 0.85 < ratio < 1.01


def test_the_pull_of_the_bounds_is_in_the_bar_of_an_average():
    values = 1 + 0.2 * np.random.default_rng(4).normal(size=(300, 12))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csst.CsstWarning)
        signals = csst.reconstruct(table(values, 0.2, bounds=(-1, 1)))
    mean = signals.derive(mean_of_rows)
    assert signals.values.max() <= 1 and (1 - mean.values < 1.96 * mean.stderr).all()


def test_a_calibration_error_stays_in_the_band_of_a_time_average(ringing):
    signals, *_ = ringing
    plain = signals.estimates
    calibrated = csst.Estimates(
        plain.values,
        np.hypot(plain.stderr, 0.1),
        times=plain.times,
        slices=plain.slices,
        shared_stderr=0.1,
    )
    derived = csst.reconstruct(calibrated).derive(
        lambda r: {"mean": r["O0"].mean(), "swing": r["O0"] - r["O0"].mean()}
    )
    assert derived.stderr[0] == pytest.approx(0.1, rel=0.02) and derived.stderr[1].max() < 0.05


def test_an_interpolated_result_counts_the_error_of_interpolating():
    times = np.arange(20.0)
    signals = csst.reconstruct(table([np.cos(1.3 * times)], 1e-4))
    between = signals.derive(lambda r: {"x": r["O0"] * np.exp(-times / 9)}).at(times[1:] - 0.5)
    assert scores(between, np.cos(1.3 * between.times) * np.exp(-between.times / 9)) < 1
