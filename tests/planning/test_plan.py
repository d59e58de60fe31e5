import zlib

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qiskit_csst as csst
from tests.helpers import assert_within_errors, lopsided

SOURCE = csst.trotter(csst.ising([(0, 1), (1, 2)]), lopsided(3), steps=2)
TIMES = np.linspace(0, 1, 20)


def test_one_seed_fixes_slices_and_settings():
    first, again, other = (
        csst.plan(SOURCE, TIMES, num_slices=6, num_settings=30, seed=s) for s in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.slices, again.slices)
    np.testing.assert_array_equal(first.settings, again.settings)
    assert (first.settings != other.settings).any()
    assert (
        repr(first)
        == "<Experiment: 3 qubits, 6 of 20 times, 30 settings × 1 shots, local_pauli; 180 shots>"
    )


def test_pubs_run_by_hand_in_several_jobs():
    experiment = csst.plan(
        SOURCE,
        TIMES,
        slices=[19, 3, 7],
        qubits=[2, 0],
        num_settings=80,
        shots_per_setting=25,
        calibration=True,
        seed=1,
    )
    pubs = experiment.pubs()
    assert len(pubs) == 6
    assert pubs[0][0].num_parameters == pubs[0][1].shape[1] == 4
    results = [
        SamplerV2(seed=seed).run(part).result()
        for seed, part in [(10**6, pubs[:2]), (10**9, pubs[2:])]
    ]
    shadows = experiment.to_shadows(results)
    assert shadows.num_shots == experiment.num_shots
    labels = ["XIY", "ZII", "IIY"]
    assert_within_errors(
        csst.estimate(shadows, labels), csst.exact(SOURCE, TIMES[[3, 7, 19]], labels)
    )
    with pytest.raises(ValueError, match="all 6 pubs"):
        experiment.to_shadows(results[0])
    with pytest.raises(ValueError, match="keep their order"):
        experiment.to_shadows([*results[1], *results[0]][::-1])
    with pytest.raises(ValueError, match=r"acts on qubit 1, but only qubits \[2, 0\]"):
        csst.estimate(shadows, "IZI")


def test_results_of_a_sampler_that_repeats_its_seed_are_refused():
    experiment = csst.plan("+", num_settings=300, seed=1)
    with pytest.raises(ValueError, match="seed"):
        experiment.to_shadows(StatevectorSampler(seed=1).run(experiment.pubs()).result())
    fresh = StatevectorSampler(seed=np.random.default_rng(1)).run(experiment.pubs()).result()
    assert_within_errors(csst.estimate(experiment.to_shadows(fresh), "Z"), 0)


def test_later_edits_to_a_circuit_do_not_reach_the_experiment():
    circuit = QuantumCircuit(1)
    experiments = [
        csst.plan(source, [0], num_settings=50, seed=0) for source in (circuit, lambda t: circuit)
    ]
    circuit.x(0)
    for experiment in experiments:
        assert csst.estimate(csst.run(experiment, seed=0), "Z").values == 1


@pytest.mark.parametrize("make", [csst.lindblad, lambda h, state: csst.trotter(h, state, steps=2)])
def test_aliasing_is_judged_by_the_levels_that_the_state_holds(make):
    """Z turns |+⟩ at angular frequency 2, so the critical step is π/2."""
    csst.plan(make("Z", "+"), 1.5 * np.arange(5), num_settings=1)
    csst.plan(make("Z", "0"), 9.0 * np.arange(5), num_settings=1)
    with pytest.warns(csst.CsstWarning, match="alias.*step under 1.57"):
        csst.plan(make("Z", "+"), 1.6 * np.arange(5), num_settings=1)


def test_wide_systems_are_judged_by_local_frequencies():
    source = csst.trotter(csst.ising([(q, q + 1) for q in range(59)]), "0" * 60, steps=1)
    csst.plan(source, 0.2 * np.arange(3), num_settings=1)
    with pytest.warns(csst.CsstWarning, match="alias"):
        csst.plan(source, np.arange(3), num_settings=1)


@pytest.mark.parametrize("jitter", [0, 1])
def test_strided_slices_see_only_up_to_pi_over_their_stride(jitter):
    source, times = csst.lindblad("Z", "+"), 0.05 * np.arange(1300)
    shifts = np.random.default_rng(0).integers(jitter + 1, size=30)
    csst.plan(source, times, slices=30 * np.arange(30) + shifts, num_settings=1)
    with pytest.warns(csst.CsstWarning, match="30 slices resolve only 1.57.*irregular"):
        csst.plan(source, times, slices=40 * np.arange(30) + shifts, num_settings=1)
    csst.plan(source, times, num_slices=30, num_settings=1, seed=0)


def test_slices_are_drawn_from_a_logarithmic_grid():
    times = np.geomspace(0.01, 20, 200)
    experiment = csst.plan(csst.lindblad("Z", "+"), times, num_slices=40, num_settings=300, seed=0)
    estimates = csst.estimate(csst.run(experiment, seed=0), "X", estimator="mean")
    assert_within_errors(estimates, np.cos(2 * times[experiment.slices]))
    with pytest.warns(csst.CsstWarning, match="alias"):
        csst.plan(csst.lindblad("Z", "+"), 1000 * times, num_slices=40, num_settings=1, seed=0)


def test_a_seed_draws_the_settings_that_it_always_did():
    """Stored runs resume only if it does. This is the rule of the first release, written out."""
    experiment = csst.plan(SOURCE, TIMES, slices=[7], num_settings=50, seed=3)
    sequence = np.random.SeedSequence(3, spawn_key=(zlib.crc32(b"settings"), 7))
    uniform = np.random.default_rng(sequence).random((50, 3))
    np.testing.assert_array_equal(experiment.settings[0], np.floor(3 * uniform))


def test_final_measurements_draw_a_warning():
    with pytest.warns(csst.CsstWarning, match="remove_final_measurements"):
        csst.plan(lopsided(2).measure_all(inplace=False), num_settings=1)


def timed():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("t"), 0)
    return circuit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slices": [1, 2, 1]}, "1 is repeated"),
        ({"slices": [20]}, "from 0 to 19"),
        ({"slices": [0.5]}, "integer indices"),
        ({"slices": [1], "num_slices": 1}, "not both"),
        ({"num_slices": 21}, "at most"),
        ({"times": TIMES[::-1]}, "increase"),
        ({"times": [0, np.nan]}, "finite"),
        ({"source": timed(), "times": None}, "unbound parameter 't'"),
        ({"source": 5}, "A source is"),
        ({"num_settings": 0}, "at least 1"),
        ({"num_settings": 1e3}, "whole number"),
        ({"num_settings": 10**12}, "limit"),
        ({"shots_per_setting": True}, "whole number"),
        ({"qubits": [0, 3]}, "from 0 to 2"),
        ({"spacing": "even"}, "one of"),
        ({"seed": -1}, "seed"),
        ({"calibration": 3}, "at least 32"),
        ({"source": csst.lindblad("Z", "0"), "calibration": True}, "no readout errors"),
        ({"source": csst.process(timed()), "qubits": [0]}, "all of its qubits"),
        (
            {"source": QuantumCircuit(QuantumCircuit(1).qubits, ClassicalRegister(1, "csst"))},
            "Rename",
        ),
    ],
)
def test_bad_plans(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csst.plan(**{"source": SOURCE, "times": TIMES, "num_settings": 5} | options).pubs()


def test_lindblad_sources_have_no_circuits():
    experiment = csst.plan(csst.lindblad("Z", "0"), [0], num_settings=1)
    for call in (experiment.pubs, lambda: csst.run(experiment, AerSimulator())):
        with pytest.raises(ValueError, match="no circuits"):
            call()
