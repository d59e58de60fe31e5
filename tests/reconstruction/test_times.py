"""Strided, uneven and logarithmic slices, and curves between the times of the grid."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import qiskit_csst as csst
from qiskit_csst._visibility import frequency_limits
from qiskit_csst.cli import main
from qiskit_csst.planning.slices import choose_slices
from qiskit_csst.reconstruction import methods

GRID = np.linspace(0, 10, 101)
STRIDED = {
    "every third": np.arange(0, 101, 3),
    "with the last": np.r_[0:100:3, 100],
    "rounded": np.rint(np.linspace(0, 100, 34)).astype(int),
    "with gaps": np.delete(np.arange(1, 101, 3), [4, 5, 20]),
}


def sampled(function, times, slices, noise, rng):
    values = np.atleast_2d(function(times[slices]))
    values = values + noise * rng.normal(size=values.shape)
    return csst.Estimates(values, noise, times=times, slices=slices)


def rms(table):
    return np.sqrt(np.mean(np.square(table)))


def covered(signals, truth):
    return np.mean(np.abs(signals.values - truth) <= 1.96 * signals.stderr)


@pytest.mark.parametrize("pattern", STRIDED)
def test_strided_slices_give_the_slow_alias_and_say_what_they_cannot_see(pattern, rng):
    signals = csst.reconstruct(sampled(lambda t: np.cos(2 * t), GRID, STRIDED[pattern], 0.01, rng))
    assert rms(signals.values - np.cos(2 * GRID)) < 0.01
    assert signals.max_frequency == pytest.approx(np.pi / 0.3, rel=0.02)
    assert "cannot see angular frequencies above 10." in repr(signals) + signals._repr_html_()


def test_nearly_strided_slices_can_overrule_the_slow_alias(rng):
    signals = csst.reconstruct(
        sampled(lambda t: np.cos(19 * t), GRID, STRIDED["rounded"], 0.01, rng)
    )
    assert rms(signals.values - np.cos(19 * GRID)) < 0.01 and signals.max_frequency > 19


def test_signal_near_the_limit_of_strided_slices_warns(rng):
    with pytest.warns(csst.CsstWarning, match="may be an alias"):
        csst.reconstruct(sampled(lambda t: np.cos(11 * t), GRID, STRIDED["every third"], 0.01, rng))


def test_a_white_floor_on_strided_slices_stays_in_the_band(rng):
    grid = np.linspace(0, 10, 400)
    truth = np.cos(np.outer([1, 2, 3], grid)) + 0.1 * rng.normal(size=(3, 400))
    estimates = csst.Estimates(truth[:, ::5], 0.005, times=grid, slices=np.arange(0, 400, 5))
    signals = csst.reconstruct(estimates)
    # Straight lines would miss by √(5/3) of the floor.
    assert rms(signals.values - truth) < 0.12 and covered(signals, truth) > 0.9


def test_limits_agree_with_a_brute_force_window(rng):
    frequencies = np.linspace(3, 2 * np.pi / 0.1, 20_000)
    for slices in [*STRIDED.values(), choose_slices(101, 30, "spread", rng)]:
        window = np.abs(np.exp(1j * np.outer(frequencies, GRID[slices])).mean(axis=1))
        first = frequencies[np.argmax(window > 0.5**0.5)]
        assert frequency_limits(GRID[slices], GRID)[0] == pytest.approx(first / 2, abs=0.2)


def test_logarithmic_times_follow_both_a_fast_transient_and_slow_growth(rng):
    def truth(t):
        return np.array([np.exp(-t / 2) * np.cos(3 * t), 0.1 * np.log1p(t), 1 / np.sqrt(1 + t)])

    grid = np.geomspace(0.03, 300, 150)
    signals = csst.reconstruct(sampled(truth, grid, np.arange(150)[::3], 0.01, rng))
    inside = signals.at(grid[:148])
    assert rms(inside.values - truth(grid[:148])) < 0.015
    assert covered(inside, truth(grid[:148])) > 0.9


@pytest.mark.parametrize("method", ["auto", "qcbp", "lasso"])
def test_at_gives_the_same_curves_anywhere_in_the_span(method, rng):
    def truth(t):
        return np.cos(np.outer([1.1, 2.3], t)) * np.exp(-t / 6)

    estimates = sampled(truth, GRID, choose_slices(101, 50, "spread", rng), 0.02, rng)
    signals = csst.reconstruct(estimates, method=method)
    again = pickle.loads(pickle.dumps(signals)).at(GRID[::7])
    np.testing.assert_allclose(again.values, signals.values[:, ::7], atol=1e-6)
    np.testing.assert_allclose(again.stderr, signals.stderr[:, ::7], rtol=1e-3)
    assert set(again.times[again.slices]) == set(GRID[::7]) & set(estimates.column_times)

    times = np.sort(rng.uniform(0, 10, 300))
    between = signals.select("O1").at(times)
    assert rms(between["O1"] - truth(times)[1]) < 1.5 * rms(signals["O1"] - truth(GRID)[1])
    assert signals.at(np.pi).values.shape == (2, 1) and between.to_pandas().shape == (300, 2)
    with pytest.raises(ValueError, match=r"from 0 to 10, but run from 3 to 10\.5"):
        signals.at([3, 10.5])


def test_signals_changed_by_hand_keep_their_own_values(ringing, measure):
    signals = csst.reconstruct(measure(ringing(30)))
    doubled = replace(signals, values=2 * signals.values).select([3]).at(signals.times[5:9])
    np.testing.assert_allclose(doubled.values, 2 * signals.values[[3], 5:9])


def test_a_fast_line_is_found_on_a_huge_grid(rng):
    grid = np.linspace(0, 1, 100_000)
    slices = choose_slices(len(grid), 30, "spread", rng)
    signals = csst.reconstruct(sampled(lambda t: np.cos(900 * t), grid, slices, 0.02, rng))
    assert rms(signals.values - np.cos(900 * grid)) < 0.02


@pytest.mark.parametrize("screen", [False, True])
def test_the_command_takes_a_table_of_every_fifth_time(tmp_path, capsys, rng, screen):
    rows = [f"{t:.6g},{np.cos(2 * t) + 0.01 * rng.normal()},0.01" for t in GRID[::5]]
    (tmp_path / "in.csv").write_text("\n".join(["time,Z,Z_err", *rows]))
    out = tmp_path / "out.csv"
    arguments = ["--times", "0", "10", "101", "-o", "-" if screen else str(out)]
    assert main(["reconstruct", str(tmp_path / "in.csv"), *arguments]) == 0
    output = capsys.readouterr()
    assert "cannot see angular frequencies above 6.28" in (output.err if screen else output.out)
    values = np.loadtxt(
        output.out.splitlines() if screen else out, delimiter=",", skiprows=1, usecols=1
    )
    assert rms(values - np.cos(2 * GRID)) < 0.015 and np.abs(values).max() <= 1


def test_blas_runs_on_one_thread_and_is_then_restored(ringing, measure, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, estimates = [], measure(ringing(30))
    csst.reconstruct(estimates)

    def fail(*_, **__):
        seen.append(threads())
        raise KeyboardInterrupt

    monkeypatch.setattr(methods, "choose", fail)
    with threadpool_limits(2, "blas"), warnings.catch_warnings():
        before = threads()
        with pytest.raises(KeyboardInterrupt):
            csst.reconstruct(estimates)
        assert threads() == before and 2 in before and 1 in seen[0] and len(seen) == 1
