import warnings
from dataclasses import FrozenInstanceError

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qiskit_csst as csst
from qiskit_csst.reconstruction import diagnostics
from qiskit_csst.reconstruction.samples import Samples

every_method = pytest.mark.parametrize("method", ["joint", "qcbp", "lasso"])


def remade(estimates, **changes):
    fields = {name: getattr(estimates, name) for name in ("values", "stderr", "times", "slices")}
    return csst.Estimates(**{**fields, **changes})


@every_method
def test_bands_cover_and_cv_error_matches_fresh_data(ringing, measure, method):
    truth = ringing(40, fastest=40)
    signals = csst.reconstruct(measure(truth, 100), method=method)
    errors = signals.values - truth
    assert signals.method == method and signals.warnings == () and not signals.noise_only.any()
    assert 0.9 < (np.abs(errors) < 1.96 * signals.stderr).mean() < 0.998
    fresh = np.sqrt((np.delete(errors, signals.slices, axis=1) ** 2).mean() + 0.03**2)
    # Folds have a fifth fewer slices, so cross-validation errs on the high side.
    assert 0.95 < np.sqrt((signals.cv_error**2).mean()) / fresh < 1.35


@every_method
def test_order_of_slices_and_units_do_not_matter(ringing, measure, rng, method):
    estimates, order = measure(ringing(30, 100, 3, 20), 50), rng.permutation(50)
    changed = remade(
        estimates,
        values=1e-9 * estimates.values[:, order],
        stderr=1e-9 * estimates.stderr[:, order],
        slices=estimates.slices[order],
        times=5 + 1e3 * estimates.times,
    )
    first, second = (csst.reconstruct(e, method=method) for e in (estimates, changed))
    np.testing.assert_allclose(1e9 * second.values, first.values, atol=3e-3)


@every_method
@pytest.mark.parametrize("constant", [0.0, 0.7])
def test_exact_constant(measure, method, constant):
    signals = csst.reconstruct(measure(np.full(60, constant), 20, 0.0), method=method)
    np.testing.assert_allclose(signals.values, constant, atol=1e-5)
    assert signals.noise_only[0] == (constant == 0)


@every_method
def test_white_noise_is_flagged_and_warned_of(measure, rng, method):
    with pytest.warns(csst.CsstWarning, match="not compressible") as caught:
        signals = csst.reconstruct(measure(rng.normal(size=120), 50), method=method)
    assert signals.warnings == (str(caught[0].message),) and caught[0].filename == __file__
    assert signals.noise_only[0] and signals.stderr.mean() > 0.7
    assert "Warning: Do not trust" in repr(signals)


def test_too_few_slices_for_a_crowded_spectrum_warn_and_widen_the_band(ringing, measure):
    truth = ringing(40, num_lines=60, fastest=400)
    with pytest.warns(csst.CsstWarning, match="slices are too few"):
        signals = csst.reconstruct(measure(truth, 40))
    assert (np.abs(signals.values - truth) < 1.96 * signals.stderr).mean() > 0.9


def test_a_handful_of_slices_is_called_a_guess(ringing, measure):
    with pytest.warns(csst.CsstWarning, match="Too few slices: O0 and O1 have"):
        csst.reconstruct(measure(ringing(2, 30), 5))


def test_nothing_but_shot_noise_is_said(measure):
    with pytest.warns(csst.CsstWarning, match="No series can be told from noise"):
        assert csst.reconstruct(measure(np.zeros((2, 80)), 40)).noise_only.all()


def test_noise_flag_has_its_stated_false_alarm_rate(ringing, measure):
    truth = np.concatenate([ringing(30), np.zeros((1000, 240))])
    flagged = csst.reconstruct(measure(truth)).noise_only
    # 1% of 1000, and four standard deviations.
    assert not flagged[:30].any() and (~flagged[30:]).sum() <= 10 + 4 * np.sqrt(10)


def test_noise_flag_sees_a_fast_oscillation_that_no_method_predicted(measure):
    samples = Samples.of(measure(0.06 * np.cos(2.9 * np.arange(400)), 100))
    assert not diagnostics.noise_only(samples, np.zeros((1, 100)))[0]


@every_method
def test_series_with_no_data_is_nan_and_warned_of(ringing, measure, method):
    estimates = measure(ringing(30, 80, 2, 15), 40, missing=np.arange(30)[:, None] == 1)
    with pytest.warns(csst.CsstWarning, match="O1 has no data at any slice"):
        signals = csst.reconstruct(estimates, method=method)
    assert np.isnan(signals["O1"]).all() and np.isinf(signals.stderr[1]).all()
    assert np.isfinite(np.delete(signals.values, 1, axis=0)).all()
    assert np.isnan(signals.spectrum().amplitudes[1]).all()
    plt.close(signals.plot(["O0", "O1"]))


def test_band_of_a_sparse_method_opens_where_nothing_was_measured(ringing, measure):
    truth = ringing(5, fastest=30)
    signals = csst.reconstruct(measure(truth, 140, missing=np.arange(140) > 90), method="qcbp")
    assert (np.abs(signals.values - truth) < 1.96 * signals.stderr)[:, 180:].mean() > 0.85


def test_shared_error_stays_out_of_the_fit_and_in_the_band(ringing, measure):
    plain = measure(ringing(30))
    shared = 0.1 * np.abs(plain.values)
    calibrated = remade(plain, stderr=np.hypot(plain.stderr, shared), shared_stderr=shared)
    first, second = csst.reconstruct(plain), csst.reconstruct(calibrated)
    np.testing.assert_allclose(second.values, first.values, atol=1e-6)
    np.testing.assert_allclose(second.stderr, np.hypot(first.stderr, 0.1 * first.values), rtol=1e-3)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(2, 24), st.integers(1, 4), st.integers(0, 10**6))
def test_any_small_table_gives_finite_answers(num_times, num_series, seed):
    rng = np.random.default_rng(seed)
    slices = rng.permutation(num_times)[: rng.integers(1, num_times + 1)]
    shape = (num_series, len(slices))
    values = rng.choice([-1, 0, 0.3, 1, np.nan], shape)
    values[:, 0] = rng.choice([0, 1], num_series)
    stderr = rng.choice([0, 0.01, 1], shape)
    estimates = csst.Estimates(values, stderr, times=np.arange(num_times), slices=slices)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csst.CsstWarning)
        signals = csst.reconstruct(estimates, method=str(rng.choice(["auto", "joint", "lasso"])))
        assert np.isfinite(signals.spectrum().amplitudes).all()
    assert np.isfinite([signals.values, signals.stderr]).all() and (signals.stderr > 0).all()
    assert np.isfinite(signals.cv_error).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spline"}, "method must be one of"),
        ({"solver": "scs"}, "solver must be one of"),
        ({"basis": "haar"}, "basis must be one of"),
        ({"radius": 0.1}, "radius must be one of"),
        ({"method": "lasso", "alpha": -1}, "alpha must be finite and above 0"),
        ({"alpha": 1e-3}, "pass method='lasso'"),
        ({"radius": "worst_case"}, "pass method='qcbp'"),
        ({"method": "joint", "solver": "cvxpy"}, "no meaning for method='joint'"),
    ],
)
def test_bad_options_are_refused(measure, options, message):
    with pytest.raises(ValueError, match=message):
        csst.reconstruct(measure(np.ones(20), 10), **options)


def test_bad_estimates_are_refused():
    with pytest.raises(TypeError, match="takes Estimates, but got ndarray"):
        csst.reconstruct(np.ones((2, 3)))
    for values, times, message in [
        ([1], [0], "at least 2 times"),
        ([1], np.arange(10**6 + 1), "`signals.at` then gives"),
        ([np.nan], [0, 1], "Every estimate is missing"),
        (np.ones((2001, 1)), np.arange(10**5), "over the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            csst.reconstruct(csst.Estimates(values, 0.1, times=times, slices=[0]))
    uneven = csst.Estimates([1, 2, 3], 0.1, times=[0, 1, 3], slices=[0, 1, 2])
    for options in [{"method": "qcbp"}, {"method": "lasso"}, {"solver": "cvxpy"}]:
        with pytest.raises(ValueError, match="evenly spaced"):
            csst.reconstruct(uneven, **options)


def test_select_lookup_repr_and_plot(ringing, measure):
    signals = csst.reconstruct(measure(ringing(30)))
    assert repr(signals) == "<Signals: 30 series at 240 times from 64 slices, by joint>"
    part = signals.select(["O7", 2])
    assert part.labels == part.estimates.labels == ("O7", "O2")
    np.testing.assert_array_equal(part["O2"], signals.values[2])
    np.testing.assert_array_equal(part.cv_error, signals.cv_error[[7, 2]])
    with pytest.raises(FrozenInstanceError):
        part.method = "qcbp"
    with pytest.raises(ValueError, match="read-only"):
        part.values[0, 0] = 1

    figure, (left, right) = plt.subplots(2)
    assert signals.plot("O7", ax=left) is figure is signals.plot(ax=right)
    np.testing.assert_array_equal(left.lines[0].get_xydata().T, [signals.times, signals["O7"]])
    assert len(right.lines) == 4
    plt.close(figure)


def test_suggested_slices_beat_random_ones_on_a_transient(ringing, rng):
    truth = ringing(60, 400, 12, 200) * 3 * np.exp(-np.arange(400) / 40)
    noisy = truth + 0.02 * rng.normal(size=truth.shape)

    def look(slices):
        estimates = csst.Estimates(noisy[:, slices], 0.02, times=np.arange(400), slices=slices)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", csst.CsstWarning)
            return csst.reconstruct(estimates, method="joint")

    first = look(np.sort(rng.choice(400, 80, replace=False)))
    free = np.setdiff1d(np.arange(400), first.slices)
    suggested = first.suggest_slices(40)
    assert len(np.intersect1d(suggested, free)) == 40 and (np.diff(suggested) > 0).all()
    guided, blind = (
        np.linalg.norm(look(np.concatenate([first.slices, more])).values - truth)
        for more in (suggested, rng.choice(free, 40, replace=False))
    )
    assert guided < 0.8 * blind
    np.testing.assert_array_equal(first.suggest_slices(320), free)
    with pytest.raises(ValueError, match="at most 320"):
        first.suggest_slices(321)
