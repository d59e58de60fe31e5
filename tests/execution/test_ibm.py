"""The real client against a loopback service that behaves."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Choi, Operator, SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import Batch, Sampler, Session, server_side

import qiskit_csst as csst
from qiskit_csst.planning.circuits import readout_qubits
from tests.execution.loopback import BACKEND, CRN, MOCK, TOKEN
from tests.execution.trials import TIMES, audit, limits, moving, small_experiment
from tests.helpers import assert_within_errors, lopsided, true_values

LABELS = ["IZ", "XI", "YY", "ZX", "IY"]


def sent_circuits(server):
    return [item.circuit for job in server.jobs.values() for item in job.program.items]


@pytest.mark.parametrize(
    "ensemble", ["local_pauli", "local_real", "local_haar", "global_clifford", "global_real"]
)
def test_every_ensemble_agrees_with_the_exact_values(device, ensemble):
    labels = ["IZ", "XI", "ZX"] if "real" in ensemble else LABELS
    experiment = csst.plan(
        moving(), TIMES[1:], ensemble=ensemble, num_settings=60, shots_per_setting=40, seed=2
    )
    shadows = csst.run(experiment, device, directory="run", seed=0)
    assert_within_errors(csst.estimate(shadows, labels), csst.exact(moving(), TIMES[1:], labels))


def test_a_calibrated_process_agrees_with_its_choi_state(server, device):
    gate = lopsided(1)
    experiment = csst.plan(
        csst.process(gate), num_settings=200, shots_per_setting=20, calibration=40, seed=3
    )
    shadows = csst.run(experiment, device, directory="run", seed=0)
    labels = csst.paulis(2, 2)
    assert csst.load("run").is_process
    truth = true_values(Choi(Operator(gate)).data / 2, labels)
    assert_within_errors(csst.estimate(shadows, labels), truth)


def test_a_dynamic_circuit_with_bits_of_its_own(device):
    def corrected(time):
        circuit = QuantumCircuit(3, 1)
        circuit.h(0)
        circuit.rx(time, 1)
        circuit.cx(0, 2)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(2)
        return circuit

    labels = ["ZII", "IYI", "IZI", "IIX"]
    experiment = csst.plan(corrected, TIMES[1:], num_settings=40, shots_per_setting=10, seed=0)
    decoupled = Sampler(device, {"dynamical_decoupling": {"enable": True}})
    with pytest.raises(ValueError, match="control flow"):
        csst.run(experiment, decoupled, directory="run")
    shadows = csst.run(experiment, device, directory="run", seed=0)
    assert_within_errors(csst.estimate(shadows, labels), csst.exact(corrected, TIMES[1:], labels))


def test_calibration_is_interleaved_on_the_same_qubits(server, device):
    experiment = small_experiment(ensemble="global_clifford", calibration=48)
    shadows = csst.run(experiment, device, directory="run")
    assert len({tuple(readout_qubits(circuit).items()) for circuit in sent_circuits(server)}) == 1
    (calibration,) = shadows.calibrations
    assert calibration.num_settings == 48
    assert not calibration.bits.any()  # No noise, and the twirl is undone.
    beside = np.array([origin.time for origin in calibration.origins])
    for record in shadows.records:
        assert all(abs(beside - origin.time).min() < 0.005 for origin in record.origins)


@pytest.mark.parametrize(("interleaves", "chunk_size"), [(True, 911), (True, 50), (False, 911)])
def test_records_keep_their_job_order_and_time(server, device, interleaves, chunk_size):
    server.interleaves, server.chunk_size, server.random_bits = interleaves, chunk_size, True
    experiment = small_experiment(num_settings=128)
    with limits(shots=512):
        shadows = csst.run(experiment, device, directory="run")
    audit(server, shadows, experiment)
    # The service's clock ticks 1 ms a setting, and a setting is known by its job and its bits.
    truth = {}
    for job in server.jobs.values():
        for bits, times in zip(job.bits, job.times, strict=True):
            for shots, time in zip(bits.astype(np.uint8), times, strict=True):
                truth.setdefault((job.id, shots.tobytes()), []).append(time)
    origins = []
    for record, bits in zip(shadows.records, shadows.to_arrays()[1], strict=True):
        own = [origin for origin in record.origins for _ in range(origin.num_settings)]
        for origin, shots in zip(own, bits.astype(np.uint8), strict=True):
            error = np.abs(np.subtract(truth[origin.job, shots.tobytes()], origin.time)).min()
            assert error < (0.008 if interleaves else 0.001 * origin.num_settings)
        origins += record.origins
    origins.sort(key=lambda origin: origin.order)
    assert [origin.order for origin in origins] == list(range(len(origins)))
    assert (np.diff([origin.time for origin in origins]) >= 0).all()
    assert len(origins) == (16 if interleaves else 1) * sum(
        len(j.bits) for j in server.jobs.values()
    )


def test_drift_within_one_job_of_interleaved_pubs_is_found(server, device):
    server.drift = lambda share: 0.15 * share
    only_z = csst.LocalEnsemble("Z")
    experiment = csst.plan("0", range(8), ensemble=only_z, num_settings=8, shots_per_setting=20)
    shadows = csst.run(experiment, device, directory="run")
    assert len(server.jobs) == 1
    assert csst.drift_test(shadows, permutations=199).p_value == 0.005


def test_submit_then_collect_and_nothing_more_once_finished(server, service, device, small_jobs):
    experiment = small_experiment()
    csst.submit(experiment, device, directory="run")
    assert {job.state for job in server.jobs.values()} == {"Queued"}
    assert all("session_id" not in job.request for job in server.jobs.values())  # The Open plan.
    csst.submit(experiment, device, directory="run")
    audit(server, csst.collect("run", service), experiment)

    server.routes.clear()
    for shadows in csst.run(experiment, device, directory="run"), csst.collect("run"):
        audit(server, shadows, experiment)
    audit(server, csst.load("run"), experiment)
    assert not server.routes


def test_a_part_finished_run_gives_the_slices_so_far(server, service, device, small_jobs):
    server.queue_polls = 100
    csst.submit(small_experiment(), device, directory="run")
    with pytest.raises(ValueError, match="no results yet"):
        csst.load("run")
    server.jobs["job-1"].state = "Running"
    with pytest.warns(csst.CsstWarning, match="24 of its 72 shots"):
        shadows = csst.collect("run", service, wait=False)
    with pytest.warns(csst.CsstWarning, match="not finished"):
        assert csst.load("run").num_shots == shadows.num_shots == 24


def test_the_directory_holds_no_credentials_and_no_pickle(device):
    csst.run(small_experiment(), device, directory="run")
    for path in Path("run").rglob("*.*"):
        content = path.read_bytes()
        if path.suffix == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                content = b"".join(np.asarray(archive[name]).tobytes() for name in archive.files)
        for secret in (TOKEN, CRN, "made-up", "Bearer"):
            assert secret.encode() not in content


@pytest.mark.parametrize("mode", [Batch, Session])
def test_a_batch_or_session_takes_the_jobs(server, device, mode):
    with mode(device) as opened:
        csst.run(small_experiment(), opened, directory="run")
    assert [job.request["session_id"] for job in server.jobs.values()] == ["session-0"]


def test_a_run_outlives_its_closed_batch(server, device, small_jobs):
    with Batch(device) as batch:
        pass
    with pytest.raises(RuntimeError, match=r"session is closed.*To resume"):
        csst.run(small_experiment(), batch, directory="run")
    audit(server, csst.run(small_experiment(), device, directory="run"), small_experiment())


@pytest.mark.parametrize(("shots", "ensemble"), [(1, "local_pauli"), (130, "global_clifford")])
def test_twirling_and_decoupling_keep_the_shot_count(server, device, shots, ensemble):
    options = {
        "twirling": {"enable_gates": True, "enable_measure": True},
        "dynamical_decoupling": {"enable": True, "sequence_type": "XY4"},
        "environment": {"job_tags": ["mine"]},
        "max_execution_time": 90,
    }
    sampler = Sampler(device, options)
    count = 100 if shots == 1 else 30
    experiment = csst.plan(
        lopsided(2), ensemble=ensemble, num_settings=count, shots_per_setting=shots, seed=4
    )
    shadows = csst.run(experiment, sampler, directory="run", seed=0)
    (job,) = server.jobs.values()
    assert sum(bits[..., 0].size for bits in job.bits) == shadows.num_shots == count * shots
    assert (job.request["tags"][0], job.request["cost"]) == ("mine", 90)
    assert "delay" in sent_circuits(server)[0].count_ops()
    assert_within_errors(csst.estimate(shadows, LABELS), true_values(lopsided(2), LABELS))
    assert sampler.options == Sampler(device, options).options


def test_twirling_counts_that_would_change_the_shots_are_replaced(server, device):
    sampler = Sampler(device, {"twirling": {"enable_gates": True, "num_randomizations": 3}})
    with pytest.warns(csst.CsstWarning, match="2 randomizations of 2 shots"):
        csst.submit(small_experiment(), sampler, directory="run")
    assert server.jobs["job-0"].program.shots == 2
    with pytest.raises(ValueError, match="sampler options"):
        csst.run(small_experiment(), device, directory="run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"execution": {"meas_type": "kerneled"}}, "classified"),
        ({"environment": {"job_tags": list("abcdefg")}}, "room for 6 job tags"),
    ],
)
def test_unusable_options_are_refused_before_anything_is_written(server, device, options, message):
    with pytest.raises(ValueError, match=message):
        csst.run(small_experiment(), Sampler(device, options), directory="run")
    assert not server.jobs
    assert not Path("run").exists()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_sampler_whose_jobs_cannot_be_found_again_is_refused(device):
    with pytest.raises(TypeError, match="cannot be found again"):
        csst.run(small_experiment(), server_side.Sampler(device), directory="run")


def test_private_jobs_and_a_short_quota_are_warned_of(server, device):
    with pytest.warns(csst.CsstWarning, match="read only once"):
        private = Sampler(device, {"environment": {"private": True}})
        csst.submit(small_experiment(), private, directory="private")
    server.seconds_left = 1
    with pytest.warns(csst.CsstWarning, match="has 1 s left"):
        csst.submit(small_experiment(), device, directory="run")
    server.seconds_left = None
    with pytest.warns(csst.CsstWarning, match="resource units, and has 800 left"):
        csst.submit(small_experiment(), device, directory="run")
    assert len(server.jobs) == 2


def test_a_mock_device_is_warned_of_and_its_jobs_are_found_again(server, service):
    mock = service.backend(MOCK)
    with pytest.warns(csst.CsstWarning, match="random bits"):
        csst.submit(small_experiment(), mock, directory="run")
        Path("run/jobs.json").unlink()
        csst.run(small_experiment(), mock, directory="run")
    with pytest.warns(csst.CsstWarning, match="random bits"):
        csst.load("run")
    assert len(server.jobs) == 1


def test_resuming_with_another_calibration_is_warned_of(server, service):
    csst.submit(small_experiment(), service.backend(BACKEND, calibration_id="a"), directory="run")
    with pytest.warns(csst.CsstWarning, match="calibration_id='a', and goes on with 'b'"):
        csst.run(small_experiment(), service.backend(BACKEND, calibration_id="b"), directory="run")


def test_ibms_own_dry_run(server, device, small_jobs):
    server.bill_lag, server.surcharges = 2, (3, 1, 1)
    with Session(device) as session:
        report = csst.dry_run(small_experiment(), session, ask_ibm=True)
    assert report.ibm_seconds == 3 * 6
    assert "54 resource units" in repr(report)
    assert {job.request["backend"] for job in server.jobs.values()} == {MOCK}
    assert all("session_id" not in job.request for job in server.jobs.values())
    server.fates = ["invalid"]
    with pytest.raises(ValueError, match=r"would be refused too.*exceeds a limit"):
        csst.dry_run(small_experiment(), device, ask_ibm=True)


def test_a_plan_with_no_dry_runs_sends_nothing(server, service):
    server.offers_mock = False
    with pytest.raises(ValueError, match="Flex, Premium"):
        csst.dry_run(small_experiment(), service.backend(BACKEND), ask_ibm=True)
    assert not server.jobs


def test_a_prime_number_of_shots_gets_many_twirls(server, device):
    sampler = Sampler(device, {"twirling": {"enable_gates": True}})
    server.random_bits = True
    experiment = csst.plan(lopsided(2), num_settings=2, shots_per_setting=9209, seed=0)
    bits = csst.run(experiment, sampler, directory="run").to_arrays()[1]
    sent = np.concatenate(server.jobs["job-0"].bits, axis=1)
    assert sent.shape == (32, 2, 288, 2)
    np.testing.assert_array_equal(bits[0], np.hstack(sent)[:, :9209])


def test_the_dry_run_foretells_the_jobs_and_the_cap_holds(server, device, small_jobs):
    report = csst.dry_run(small_experiment(), device)
    assert (report.backend, report.num_jobs, report.num_shots) == (BACKEND, 3, 72)
    assert report.device_seconds == pytest.approx(3 * 2 + 18 * 2 / 911 + 72 * 0.35e-3)
    with pytest.raises(ValueError, match="above max_device_seconds=6"):
        csst.run(small_experiment(), device, directory="run", max_device_seconds=6)
    assert not server.jobs
    assert not Path("run").exists()

    csst.submit(small_experiment(), device, directory="run", max_device_seconds=6.1)
    circuit = sent_circuits(server)[0]
    assert (len(server.jobs), circuit.depth()) == (3, report.depth)
    assert tuple(readout_qubits(circuit).values()) == report.physical_qubits


def test_82_slices_take_two_jobs_and_keep_their_order(server, device):
    def flipped_at_odd_times(time):
        circuit = QuantumCircuit(1)
        circuit.rx(np.pi * time, 0)
        return circuit

    only_z = csst.LocalEnsemble("Z")
    experiment = csst.plan(flipped_at_odd_times, np.arange(82), ensemble=only_z, num_settings=1)
    _, bits = csst.run(experiment, device, directory="run").to_arrays()
    assert bits.ravel().tolist() == [0, 1] * 41
    assert [len(job.bits) for job in server.jobs.values()] == [80, 2]


def test_submissions_are_paced_across_calls(server, device, clock):
    times = []

    def watch(number, route):
        times.extend([clock.time] * (route == "POST /jobs"))
        return ("before", 403) if len(times) == 5 and route == "POST /jobs" else None

    server.fault = watch
    with limits(shots=6):
        with pytest.raises(RuntimeError, match="403"):
            csst.submit(small_experiment(shots_per_setting=3), device, directory="run")
        csst.submit(small_experiment(shots_per_setting=3), device, directory="run")
    assert len(server.jobs) == 9
    assert (np.subtract(times[5:], times[:-5]) > 60).all()


def test_a_resumed_run_keeps_its_qubits(server, device, small_jobs):
    def on(layout):
        return generate_preset_pass_manager(1, device, initial_layout=layout)

    server.fault = lambda _, route: ("before", 403) if server.jobs and "POST" in route else None
    with pytest.raises(RuntimeError):
        csst.run(small_experiment(), device, directory="run", pass_manager=on([1, 2]))
    server.fault = lambda *_: None
    csst.run(small_experiment(), device, directory="run", pass_manager=on([4, 3]))
    assert all(readout_qubits(circuit) == {0: 1, 1: 2} for circuit in sent_circuits(server))


def test_a_faulty_qubit_is_refused(server, service):
    broken = {"name": "operational", "value": 0, "unit": "", "date": "2026-01-01T00:00:00Z"}
    server.properties["qubits"][2].append(broken)
    device = service.backend(BACKEND)
    gates = ["rz", "sx", "cx"]
    manager = generate_preset_pass_manager(
        1, basis_gates=gates, coupling_map=[[0, 1], [1, 2]], initial_layout=[1, 2]
    )
    with pytest.raises(ValueError, match=r"no working \w+ on qubits \[1, 2\]|faulty qubit 2"):
        csst.run(small_experiment(), device, directory="run", pass_manager=manager)
    assert not server.jobs


def test_with_no_directory_one_is_made_and_an_unfinished_one_resumed(server, device, small_jobs):
    experiment = small_experiment()
    server.fault = lambda _, route: ("before", 403) if route == "GET /jobs/ID/results" else None
    with pytest.raises(RuntimeError), pytest.warns(csst.CsstWarning, match="kept in csst-runs"):
        csst.run(experiment, device)
    server.fault = lambda *_: None
    with pytest.warns(csst.CsstWarning, match="carries on the unfinished run"):
        audit(server, csst.run(experiment, device), experiment)
    with pytest.warns(csst.CsstWarning, match="kept in csst-runs"):
        csst.run(experiment, device)
    assert (len(list(Path("csst-runs").iterdir())), len(server.jobs)) == (2, 6)


@pytest.mark.filterwarnings("ignore:No directory was given")
def test_the_estimator_keeps_a_transpiled_circuit_on_its_qubits(server, device):
    manager = generate_preset_pass_manager(1, device, initial_layout=[2, 1], seed_transpiler=0)
    circuit = manager.run(lopsided(2))
    observables = [SparsePauliOp(label).apply_layout(circuit.layout) for label in LABELS]
    (result,) = (
        csst.ShadowEstimator(device, seed=1).run([(circuit, observables, None, 0.15)]).result()
    )
    errors = result.data.evs - true_values(lopsided(2), LABELS)[:, 0]
    assert (np.abs(errors) < 4.3 * result.data.stds).all()
    assert len(server.jobs) == 1
    assert {tuple(readout_qubits(sent).values()) for sent in sent_circuits(server)} == {(1, 2)}
