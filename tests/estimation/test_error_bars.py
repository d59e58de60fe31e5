"""Each part of an error bar, on a case that fails without it.

Bars are compared with the real scatter of repeats, with exact sums over binomial counts, or with
formulas worked out by hand.
"""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, random_hermitian
from scipy import stats

import qiskit_csst as csst
from benchmarks.calibration import drift_of_mean, try_out
from benchmarks.problems import draw_problem
from qiskit_csst.operators.bits import pack
from qiskit_csst.records.record import Record
from tests.helpers import ghz, lopsided

Z_BASIS = csst.LocalEnsemble("Z")
# A right answer is this many standard errors off once in 10^4 tests.
STRICT = 3.9


def zeros_or_ones(n, num_slices, num_settings, shots=1, ones=0.0, ensemble="local_pauli"):
    """Shadows of all qubits 1 with the chance `ones`, and else all 0, sampled by NumPy alone."""
    rng = np.random.default_rng(1)
    shape = (num_slices, num_settings, n)
    bases = np.full(shape, 2) if ensemble is Z_BASIS else rng.integers(3, size=shape)
    flipped = rng.random((*shape[:2], shots, 1)) < ones
    coins = rng.integers(2, size=(*shape[:2], shots, n), dtype=np.uint8)
    bits = np.where(bases[:, :, None] == 2, flipped, coins)
    return csst.Shadows.from_arrays(bases, bits, ensemble=ensemble)


def zeros_in(bases, shots, ensemble="local_pauli"):
    """Shadows of the zero state in the given bases."""
    bases = np.array(bases)
    coins = np.random.default_rng(1).integers(2, size=(*bases.shape[:-1], shots, bases.shape[-1]))
    return csst.Shadows.from_arrays(bases, coins * (bases[..., None, :] != 2), ensemble=ensemble)


def lucky_slice(shots):
    """Twelve settings, of which two measure qubit 0 in Z, and then 20 slices in which none does.

    Returns the shadows, and 1 over the chance that twelve settings measure that Z.
    """
    bases = np.tile([[0, 2], [1, 2]], (21, 6, 1))
    bases[0, :2, 0] = 2
    ensemble = csst.LocalEnsemble([{"X": 0.475, "Y": 0.475, "Z": 0.05}, "Z"])
    return zeros_in(bases, shots, ensemble), 1 / (1 - 0.95**12)


def counted(n, num_shots, counts):
    """One slice of Z-basis shots for each count of all-ones outcomes, the rest being all zeros."""
    bits = np.repeat((np.arange(num_shots) < np.array(counts)[:, None])[..., None], n, axis=2)
    return csst.Shadows.from_arrays(np.full(bits.shape, 2), bits, ensemble=Z_BASIS)


def repeats(source, count, **options):
    return csst.run(csst.plan(source, np.arange(count), seed=1, **options), seed=1)


def z_strings(n, weight):
    places = itertools.combinations(range(n), weight)
    return ["".join("Z" if qubit in place else "I" for qubit in range(n)) for place in places]


def covered(estimates, truth):
    return np.abs(estimates.values - truth) <= 1.96 * estimates.stderr


def assert_covers(estimates, truth, share=0.92):
    """The count covered is not below what a true `share` gives once in 1000 tests."""
    inside = covered(estimates, truth)
    assert inside.sum() >= stats.binom.ppf(1e-3, inside.size, share)


def assert_bars_match(estimates, truth, slack=1.0):
    """The mean variance is the mean squared error, as far as the repeats fix that."""
    squares = (estimates.values - truth) ** 2
    noise = STRICT * stats.sem(squares, axis=1) / squares.mean(axis=1)
    ratio = (estimates.stderr**2).mean(axis=1) / squares.mean(axis=1)
    assert (ratio > 1 - noise).all() and (ratio < slack**2 * (1 + noise)).all(), ratio


def assert_unbiased(estimates, truth):
    assert stats.ttest_1samp(estimates.values[0], truth).pvalue > 1e-4


# Outcomes too rare to have come up


@pytest.mark.parametrize("estimator", ["auto", "mean"])
@pytest.mark.parametrize(
    ("observable", "value"),
    [
        (np.diag(np.arange(32) == 31).astype(float), lambda p: p),
        (SparsePauliOp(z_strings(5, 1)), lambda p: 5 - 10 * p),
        ("IIIIZ", lambda p: 1 - 2 * p),
        (100 * np.diag(np.arange(32) == 31) + np.diag([1.0, -1] * 16), lambda p: 1 + 98 * p),
    ],
    ids=["projector", "magnetization", "Pauli", "projector and Pauli"],
)
def test_rare_events_are_covered_at_every_rate(observable, value, estimator):
    counts = np.arange(25)
    estimates = csst.estimate(counted(5, 500, counts), observable, estimator=estimator)
    for chance in np.linspace(0.0002, 0.02, 100):
        assert covered(estimates, value(chance))[0] @ stats.binom.pmf(counts, 500, chance) > 0.9


def test_a_zero_count_obeys_the_rule_of_three():
    found = csst.fidelity(counted(8, 500, [0]), "1" * 8)
    assert found.values[0, 0] == pytest.approx(0, abs=1e-12)
    assert 1.96 * found.stderr[0, 0] == pytest.approx(3 / 500, rel=0.1)


def test_a_rare_event_is_allowed_for_beside_other_noise():
    """The top qubit is a fair coin. An event of chance 0.005 is absent from 8% of such runs."""
    bits = np.outer(np.arange(500) % 2, [0] * 6 + [1])
    shadows = csst.Shadows.from_arrays(np.full((500, 7), 2), bits, ensemble=Z_BASIS)
    observable = np.diag(20 * (np.arange(128) % 64 == 63) + np.repeat([1.0, -1], 64))
    assert covered(csst.estimate(shadows, observable), 20 * 0.005)


def test_purity_allows_for_flips_that_did_not_come_up():
    """A flip of chance 0.0125 is absent from 8% of runs of 200 shots."""
    bits = np.outer([1, 1, 0], np.arange(200) % 2)[..., None]
    found = csst.purity(csst.Shadows.from_arrays([[0], [1], [2]], bits))
    assert covered(found, 0.0125**2 + 0.9875**2)


# Terms that chance missed


@pytest.mark.parametrize("shots", [1, 30])
def test_a_sum_with_gaps_is_unbiased_slice_by_slice(shots):
    estimates = csst.estimate(zeros_or_ones(6, 150, 500, shots), SparsePauliOp(z_strings(6, 5)))
    assert estimates.shared_stderr is None
    assert_unbiased(estimates, 6)
    assert_covers(estimates, 6)


def test_the_weights_of_one_slice_make_up_for_its_gaps():
    """Over all 64 draws of three settings of X or Z on two qubits, with IZ = ZI = 1."""
    values = []
    for first, second in itertools.product(itertools.product([0, 1], repeat=3), repeat=2):
        bases = 2 * np.array([first, second]).T
        shadows = csst.Shadows.from_arrays(bases, 0 * bases, ensemble=csst.LocalEnsemble("XZ"))
        if bases.any():
            values.append(csst.estimate(shadows, SparsePauliOp(["IZ", "ZI"])).values[0, 0])
    assert np.sum(values) / 64 == pytest.approx(2)


def test_a_whole_design_gets_no_weights():
    bases = np.array([[0, 0], [1, 1], [2, 2]])
    shadows = csst.Shadows.from_arrays(bases, np.zeros((3, 50, 2), int))
    assert csst.estimate(shadows, SparsePauliOp(["XX", "YY", "ZZ"])).values[0, 0] == 3


def test_a_slice_without_a_match_is_a_zero_for_the_mean():
    estimates = csst.estimate(zeros_or_ones(6, 200, 500), "Z" * 6, estimator="mean")
    assert (estimates.values == 0).any() and not estimates.missing.any()
    assert_unbiased(estimates, 1)
    assert_covers(estimates, 1)
    assert_bars_match(estimates, 1, slack=1.3)


def test_a_lone_match_does_not_pass_for_a_small_value():
    """Five settings should measure ZZ, and one did."""
    bases = np.zeros((45, 2), int)
    bases[0] = 2
    assert covered(
        csst.estimate(csst.Shadows.from_arrays(bases, 0 * bases), "ZZ", estimator="mean"), 1
    )


def test_too_few_matches_do_not_shrink_the_noise_of_their_shots():
    """Seven settings should measure Z, and one did. Two −1 in four shots are likely at Z = 0.6."""
    bases = np.zeros((21, 1), int)
    bases[0] = 2
    shadows = csst.Shadows.from_arrays(bases, np.tile([[0], [1]], (21, 2, 1)))
    assert covered(csst.estimate(shadows, "Z", estimator="mean"), 0.6)


@pytest.mark.parametrize(
    ("n", "num_settings", "ones", "estimator"),
    [(8, 300, 0, "auto"), (8, 300, 0, "mean"), (8, 300, 0.5, "mean")],
)
def test_fidelity_with_a_wide_product_state(n, num_settings, ones, estimator):
    shadows = zeros_or_ones(n, 200, num_settings, ones=ones)
    assert_covers(csst.fidelity(shadows, "0" * n, estimator=estimator), 1 - ones, share=0.95)


@pytest.mark.parametrize("estimator", ["auto", "mean", "ls"])
def test_terms_that_were_all_missed_count_in_full(estimator):
    total = SparsePauliOp(["I" * 11 + "Z", *z_strings(12, 11)])
    assert covered(csst.estimate(zeros_or_ones(12, 1, 200), total, estimator=estimator), 13)


def test_missed_terms_of_random_sign_add_their_squares():
    labels, shadows = z_strings(10, 3), zeros_or_ones(10, 10, 70, 20)
    total = SparsePauliOp(labels, (-1) ** np.arange(120))
    with pytest.warns(csst.CsstWarning, match="no data"):
        missed = csst.estimate(shadows, labels).missing.sum(axis=0)
    assert (csst.estimate(shadows, total).stderr ** 2 > missed).all()
    fitted = csst.estimate(shadows, total, estimator="ls")
    assert (fitted.shared_stderr**2 >= 0.999 * missed).all()


@pytest.mark.parametrize("shots", [1, 20])
def test_the_weights_of_measured_terms_add_to_the_variance(shots):
    (shadows, weight), hits = lucky_slice(shots), 2 * shots
    found = csst.estimate(shadows, SparsePauliOp(["IZ", "ZI"], [1, 1e-6]))
    imagined = weight**2 * (1 - (hits / (hits + 4)) ** 2) / hits
    assert found.values[0, 0] == pytest.approx(weight, rel=1e-4)
    assert found.stderr[0, 0] ** 2 == pytest.approx(imagined + (weight - 1) ** 2 * 5 / 6, rel=1e-4)


def test_sums_with_the_same_gaps_move_together():
    total = SparsePauliOp(["IZ", "ZI"])
    rows = csst.estimate(lucky_slice(200)[0], {"a": total, "b": total})
    assert rows.derive(lambda r: {"none": r["a"] - r["b"]}).stderr[0, 0] < rows.stderr[0, 0] / 10


@pytest.mark.parametrize(("n", "num_settings"), [(4, 100), (3, 18)])
def test_purity_of_a_product_state_with_many_shots(n, num_settings):
    estimates = csst.purity(zeros_or_ones(n, 200, num_settings, 30))
    assert_unbiased(estimates, 1)
    assert_covers(estimates, 1)
    assert_bars_match(estimates, 1, slack=1.3)


def test_purity_allows_for_a_stabilizer_that_nothing_points_to():
    bases = np.array(list(itertools.product(range(3), repeat=3)))[:-1]
    bits = np.random.default_rng(1).integers(2, size=(26, 2000, 3))
    # The state may be (I + ZZZ) / 8, which these settings cannot tell from I / 8.
    assert covered(csst.purity(csst.Shadows.from_arrays(bases, bits)), 1 / 4)


def test_purity_allows_for_a_missed_stabilizer_that_would_double_it():
    """Without a setting that is all X and Y, a GHZ state looks like a mixture of purity 1/2."""
    bases = np.array([row for row in itertools.product(range(3), repeat=3) if 2 in row])
    coins = np.random.default_rng(1).integers(2, size=(len(bases), 500, 4))
    bits = np.where(bases[:, None] == 2, coins[..., 3:], coins[..., :3])
    assert covered(csst.purity(csst.Shadows.from_arrays(bases, bits)), 1)


def test_purity_counts_the_luck_of_the_settings():
    shadows, weight = lucky_slice(2000)
    variance = csst.purity(shadows, [0]).stderr[0, 0] ** 2
    assert variance == pytest.approx(((weight - 1) / 2) ** 2 * 5 / 6, rel=0.01)


@pytest.mark.parametrize(
    "bases",
    [
        [row for row in itertools.product(range(3), repeat=3) if row.count(2) < 2],
        list(itertools.product(range(2), range(3))),
    ],
    ids=["no two Zs together", "a qubit never in Z"],
)
def test_purity_allows_for_many_stabilizers_missed_at_once(bases):
    assert covered(csst.purity(zeros_in(bases, 500)), 1)


def test_purity_of_a_nearly_mixed_qubit():
    """Exact sums over the counts of X, Y and Z, from 30 shots of each."""
    pairs = itertools.combinations_with_replacement(range(15, 23), 2)
    counts = np.array([(*pair, z) for pair in pairs for z in range(8, 30)])
    bits = (np.arange(30) >= counts[..., None])[..., None]
    bases = np.tile([[0], [1], [2]], (len(counts), 1, 1))
    found = csst.purity(csst.Shadows.from_arrays(bases, bits))
    # X and Y may swap, and each is symmetric about 15.
    folded = (stats.binom.pmf(counts[:, :2], 30, 0.5) * (1 + (counts[:, :2] > 15))).prod(axis=1)
    folded *= 1 + (counts[:, 0] != counts[:, 1])
    for z in np.linspace(0, 0.6, 13):
        weights = folded * stats.binom.pmf(counts[:, 2], 30, (1 + z) / 2)
        assert np.average(covered(found, (1 + z**2) / 2)[0], weights=weights) > 0.9


def test_purity_of_a_mixed_state_has_the_noise_of_its_pairs():
    """Each of the 63 squares has the variance 2 / k², from k = 40 × 3^(3 − weight) shots."""
    bases = np.tile(list(itertools.product(range(3), repeat=3)), (40, 1, 1))
    bits = np.random.default_rng(1).integers(2, size=(40, 27, 40, 3))
    variances = csst.purity(csst.Shadows.from_arrays(bases, bits)).stderr[0] ** 2
    exact = 2 * (27 / 40**2 + 27 / 120**2 + 9 / 360**2) / 64
    assert variances.min() > 0.85 * exact
    assert np.median(variances) < 1.3**2 * exact


# Few settings


def test_the_mean_of_one_setting_has_the_noise_of_its_shots():
    shadows = zeros_or_ones(1, 1, 1, 1000, ones=0.5, ensemble=Z_BASIS)
    found = csst.estimate(shadows, "Z", estimator="mean")
    assert found.stderr[0, 0] == pytest.approx(1000**-0.5, rel=0.02)


def test_inputs_that_agree_by_chance_are_doubted():
    """A process that keeps Z gives ±1 for "IZ" by the input, whose mean is 0."""
    experiment = csst.plan(
        csst.process(QuantumCircuit(1)),
        np.arange(60),
        ensemble=Z_BASIS,
        num_settings=2,
        shots_per_setting=100,
        seed=1,
    )
    assert_covers(csst.estimate(csst.run(experiment, seed=1), "IZ"), 0)


# Bias that outlives averaging


@pytest.mark.parametrize(
    ("estimator", "label", "num_settings"),
    [
        ("median_of_means", "IIIZZZ", 500),
        ("median_of_means", "IZZZZZ", 1200),
        ("truncated", "ZZZZZZ", 2000),
        (csst.LeastSquares(5), "IIIIIZ", 60),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too few for 10 groups")
def test_a_bias_is_shared_by_the_slices(estimator, label, num_settings):
    estimates = csst.estimate(zeros_or_ones(6, 150, num_settings), label, estimator=estimator)
    assert stats.ttest_1samp(estimates.values[0], 1).pvalue < 0.05
    assert abs(drift_of_mean(estimates, 1)) < 1.96
    assert_covers(estimates, 1)


def test_the_median_of_skewed_groups_has_edgeworths_bias():
    """Groups that agree exactly show no gap, and a Poisson median is low by a sixth of a count."""
    bases = np.tile(2 * (np.arange(81) % 27 == 0)[:, None], (10, 3))
    found = csst.estimate(
        csst.Shadows.from_arrays(bases, 0 * bases), "ZZZ", estimator="median_of_means"
    )
    assert found.shared_stderr[0, 0] == pytest.approx(1 / 6 / 3, rel=0.1)


def test_a_median_scatters_more_than_a_mean():
    bits = np.arange(1000)[:, None] % 2
    shadows = csst.Shadows.from_arrays(0 * bits + 2, bits, ensemble=Z_BASIS)
    medians = np.median(np.random.default_rng(1).normal(size=(20_000, 10)), axis=1) / 100**0.5
    found = csst.estimate(shadows, "Z", estimator="median_of_means")
    assert found.stderr[0, 0] == pytest.approx(medians.std(), rel=STRICT / 200)


def test_a_median_far_from_the_mean_says_so():
    """Four groups of ten are all −1, so the median is 1 where the mean is 0.2."""
    found = csst.estimate(counted(1, 10_000, [4000]), "Z", estimator="median_of_means")
    assert found.shared_stderr[0, 0] == pytest.approx(0.8, rel=0.01)


def test_least_squares_count_what_they_drop():
    total = SparsePauliOp(z_strings(6, 3))
    estimates = csst.estimate(zeros_or_ones(6, 100, 60, 30), total, estimator="ls")
    assert abs(drift_of_mean(estimates, 20)) < 1.96
    assert_covers(estimates, 20)
    # Which terms drop out is noise from slice to slice.
    noise = np.mean(estimates.stderr**2 - estimates.shared_stderr**2)
    assert noise > estimates.values.var() / 2


def test_least_squares_count_dropped_terms_that_pull_one_way():
    assert covered(csst.fidelity(zeros_or_ones(8, 5, 200, 20), "0" * 8, estimator="ls"), 1).all()


def test_a_sum_of_biased_rows_adds_their_biases():
    labels = z_strings(4, 1)
    rows = csst.estimate(zeros_or_ones(4, 2, 60), labels, estimator=csst.LeastSquares(5))
    total = rows.derive(lambda rows: {"sum": sum(rows.values())})
    np.testing.assert_allclose(total.shared_stderr, 4 - total.values, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("ones", [0, 0.5])
def test_the_bias_of_a_clipped_entropy_is_shared(ones):
    estimates = csst.renyi_entropy(zeros_or_ones(2, 200, 150, ones=ones), [0])
    assert abs(drift_of_mean(estimates, 2 * ones)) < 1.96
    assert_covers(estimates, 2 * ones)


def test_an_entropys_bar_reaches_the_far_end_of_the_puritys():
    shadows = zeros_or_ones(2, 1, 300, ones=0.2)
    purity, entropy = csst.purity(shadows), csst.renyi_entropy(shadows)
    assert covered(entropy, -np.log2(purity.values - 1.96 * purity.stderr))


def test_the_worst_case_holds_for_all_estimates_at_once():
    shadows, labels = zeros_or_ones(3, 5, 400), csst.paulis(3, 1)
    each = csst.estimate(shadows, labels, estimator="truncated")
    both = csst.estimate(shadows, labels, estimator=csst.Truncated(simultaneous=True))
    best = np.sqrt(125 / 24 * 3 * np.log(2 * 45 / 0.05) / 400)
    np.testing.assert_allclose([both._errors.worst_case, both.half_width], best)
    # Freedman's inequality, at the threshold for one estimate, gives the 45 a chance of 5% in all.
    threshold = 5 * 3 / (4 * each.half_width)
    margin = each._errors.worst_case - 3 / (4 * threshold)
    chance = 2 * np.exp(-400 * margin**2 / (2 * 3 + 4 / 3 * threshold * margin))
    np.testing.assert_allclose(45 * chance, 0.05)


# Readout


def misread(shadows, errors, num_calibrations, rng):
    """Twirl each setting, misread a physical 0 or 1 with the chances `errors`, and calibrate."""

    def through_device(bits):
        twirl = rng.integers(2, size=(*bits.shape[:-2], 1, bits.shape[-1]))
        return bits ^ (rng.random(bits.shape) < np.array(errors)[bits ^ twirl])

    bases, bits = shadows.to_arrays()
    zeros = np.zeros((num_calibrations, *bits.shape[2:]), np.uint8)
    calibration = Record.regular(zeros[:, 0] + 2, pack(through_device(zeros)))
    noisy = csst.Shadows.from_arrays(bases, through_device(bits), ensemble=shadows.ensemble)
    return replace(noisy, calibrations=(calibration,))


def test_purity_counts_the_twirls():
    shadows = zeros_or_ones(1, 100, 30, 300)
    shadows = misread(shadows, (0, 0.2), 4000, np.random.default_rng(1))
    assert_bars_match(csst.purity(shadows), 1, slack=1.3)


def test_terms_that_share_a_qubit_share_its_twirl():
    shadows = zeros_or_ones(4, 100, 1, 100, ensemble=Z_BASIS)
    shadows = misread(shadows, (0, 0.06), 4000, np.random.default_rng(1))
    assert_bars_match(csst.fidelity(shadows, "0000"), 1, slack=1.3)
    labels = ["IIIZ", "IIZZ", "IZZZ", "ZZZZ"]
    total = csst.estimate(shadows, labels).derive(lambda rows: {"sum": sum(rows.values())})
    direct = csst.estimate(shadows, SparsePauliOp(labels))
    assert np.mean(total.stderr / direct.stderr) == pytest.approx(1, abs=0.1)


def test_qubits_that_move_together_have_twirls_of_their_own():
    shadows = zeros_or_ones(2, 100, 1, 1000, ones=0.5, ensemble=Z_BASIS)
    rows = csst.estimate(misread(shadows, (0, 0.06), 400, np.random.default_rng(1)), ["IZ", "ZI"])
    assert_bars_match(rows.derive(lambda r: {"difference": r["IZ"] - r["ZI"]}), 0, slack=1.3)


def test_with_more_settings_the_twirls_show_in_their_scatter():
    shadows = zeros_or_ones(4, 40, 12, 50, ensemble=Z_BASIS)
    shadows = misread(shadows, (0, 0.06), 4000, np.random.default_rng(1))
    by_setting = csst.fidelity(shadows, "0000", estimator=lambda s: (s.mean(1), stats.sem(s, 1)))
    assert (csst.fidelity(shadows, "0000").stderr > 0.99 * by_setting.stderr).all()


def test_a_calibration_moves_all_slices_and_the_rows_that_share_a_qubit():
    shadows = zeros_or_ones(2, 3, 20_000, ensemble=Z_BASIS)
    shadows = misread(shadows, (0.05, 0.05), 4000, np.random.default_rng(1))
    rows = csst.estimate(shadows, ["IZ", "ZI", "ZZ"])
    # A factor of 0.9 from 4000 shots has this relative error, which 127 groups fix to 6%.
    np.testing.assert_allclose(rows.shared_stderr[:2], (0.19 / 4000) ** 0.5 / 0.9, rtol=0.25)
    found = rows.derive(
        lambda r: {
            "same": r["IZ"],
            "change": r["IZ"] - r["IZ"][0],
            "connected": r["ZZ"] - r["IZ"] * r["ZI"],
        }
    )
    shot_noise = (0.19 / 20_000) ** 0.5 / 0.9
    np.testing.assert_allclose(found.stderr[0], rows.stderr[0], rtol=1e-3)
    np.testing.assert_allclose(found.stderr[1, 1:], 2**0.5 * shot_noise, rtol=0.2)
    assert (found.stderr[2] < rows.shared_stderr[2] / 2).all()


def test_purity_and_entropy_share_the_calibration():
    shadows = misread(
        zeros_or_ones(1, 2, 20_000, ones=0.1), (0.05, 0.05), 4000, np.random.default_rng(1)
    )
    expected = 0.8**2 * (0.19 / 4000) ** 0.5 / 0.9
    np.testing.assert_allclose(csst.purity(shadows).shared_stderr, expected, rtol=0.25)
    slope = 1 / (0.82 * np.log(2))
    np.testing.assert_allclose(
        csst.renyi_entropy(shadows).shared_stderr, slope * expected, rtol=0.25
    )


def test_a_calibration_without_errors_does_not_prove_a_perfect_readout():
    shadows = misread(
        zeros_or_ones(1, 1, 100, ensemble=Z_BASIS), (0, 0), 2000, np.random.default_rng(1)
    )
    # The rule of three allows 3 errors in 2000, and each changes a sign by 2.
    assert 1.96 * csst.estimate(shadows, "Z").shared_stderr[0, 0] == pytest.approx(
        6 / 2000, rel=0.1
    )


# Correlations, ranges and warnings


@pytest.mark.parametrize("estimator", ["auto", "mean"])
@pytest.mark.parametrize(
    ("source", "options"),
    [
        (ghz(3), {"num_settings": 3000}),
        (ghz(3), {"num_settings": 60, "shots_per_setting": 40}),
        (ghz(3), {"num_settings": 1, "shots_per_setting": 2000, "ensemble": Z_BASIS}),
        (lopsided(3), {"num_settings": 600, "ensemble": "global_clifford"}),
        (csst.process(ghz(2)), {"num_settings": 300, "shots_per_setting": 5}),
    ],
    ids=["single shots", "many shots", "one setting", "global", "process"],
)
def test_a_derived_sum_has_the_error_of_that_sum(source, options, estimator):
    shadows = repeats(source, 4, **options)
    labels, signs = z_strings(shadows.num_qubits, 1)[-3:], [1, 1, -0.5]
    rows = pickle.loads(pickle.dumps(csst.estimate(shadows, labels, estimator=estimator)))
    derived = rows.derive(lambda r: {"sum": np.dot(signs, [r[label] for label in labels])})
    direct = csst.estimate(shadows, SparsePauliOp(labels, signs), estimator=estimator)
    # 256 groups fix a bar to 4.4%, and four slices to half of that.
    assert np.mean(derived.stderr / direct.stderr) == pytest.approx(1, abs=STRICT * 0.022)


def test_functions_of_rows_scatter_as_their_bars_say():
    rows = csst.estimate(zeros_or_ones(4, 200, 400, ones=0.2), z_strings(4, 1))

    def functions(r):
        a, b = r["IIIZ"], r["IIZI"]
        return {"mean": sum(r.values()) / 4, "difference": a - b, "ratio": a / b, "product": a * b}

    assert_bars_match(rows.derive(functions), np.array([[0.6], [0], [1], [0.36]]))


def test_the_square_of_a_row_near_zero_has_a_bar():
    rows = csst.estimate(zeros_or_ones(2, 200, 300), ["IX", "XI"])
    assert_covers(rows.derive(lambda r: {"square": r["IX"] ** 2}), 0)


def test_rows_that_never_scatter_do_not_move_together():
    rows = csst.estimate(counted(2, 100, [0]), ["IZ", "ZI"])
    both = rows.derive(lambda r: {"sum": r["IZ"] + r["ZI"], "difference": r["IZ"] - r["ZI"]})
    np.testing.assert_allclose(both.stderr, 2**0.5 * rows.stderr, rtol=1e-4)


def test_results_keep_no_function_of_the_users():
    rows = csst.estimate(
        zeros_or_ones(2, 1, 600, ones=0.5, ensemble=Z_BASIS),
        ["IZ", "ZI"],
        estimator=lambda snapshots: (snapshots.mean(axis=1), stats.sem(snapshots, axis=1)),
    )
    total = pickle.loads(pickle.dumps(rows)).derive(lambda r: {"sum": r["IZ"] + r["ZI"]})
    assert total.stderr[0, 0] == pytest.approx(rows.stderr.sum(), rel=1e-4)


def test_bounds_are_the_ranges_of_the_observables():
    shadows, matrix = zeros_or_ones(3, 1, 2000, ones=0.2), random_hermitian(8, seed=1).data
    observables = ["-XYZ", SparsePauliOp(["III", "IZZ", "ZZI", "ZIZ"], [2, 1, 1, 1]), matrix, "III"]
    expected = [(-1, 1), (1, 5), np.linalg.eigvalsh(matrix)[[0, -1]], (1, 1)]
    np.testing.assert_allclose(csst.estimate(shadows, observables).bounds, expected)
    results = [
        csst.fidelity(shadows, "000"),
        csst.purity(shadows, [0, 1]),
        csst.renyi_entropy(shadows, [0, 1]),
        csst.spatial_average(shadows, "Z"),
    ]
    np.testing.assert_allclose([r.bounds[0] for r in results], [(0, 1), (0.25, 1), (0, 2), (-1, 1)])
    wide = SparsePauliOp(["X" * 30, "Z" * 15 + "I" * 15, "I" * 30], [1, -2, 5])
    with pytest.warns(csst.CsstWarning, match="no data"):
        np.testing.assert_allclose(csst.estimate(zeros_or_ones(30, 1, 9), wide).bounds, [(2, 8)])


def test_settings_that_are_not_random_get_a_warning():
    bases = np.full((500, 1), 2)
    with pytest.warns(csst.CsstWarning, match="not drawn from local_pauli"):
        csst.estimate(csst.Shadows.from_arrays(bases, 0 * bases), "Z", estimator="mean")
    bases = np.tile(np.random.default_rng(1).integers(3, size=(30, 4)), (3, 1, 1))
    reused = csst.Shadows.from_arrays(bases, np.zeros((3, 30, 5, 4), int))
    for work in (csst.purity, lambda shadows: csst.estimate(shadows, "IIIZ", estimator="mean")):
        with pytest.warns(csst.CsstWarning, match="same settings"):
            work(reused)


@pytest.mark.parametrize("case", range(12))
def test_random_problems_are_covered_or_warn(case):
    outcome = try_out(draw_problem([0, case], max_width=3), 40, np.random.default_rng(case))
    assert not (outcome.well_posed and outcome.warning), outcome
    if outcome.warning is None:
        assert 40 * outcome.coverage >= stats.binom.ppf(1e-4, 40, 0.92), outcome
        assert abs(outcome.drift) < STRICT, outcome
