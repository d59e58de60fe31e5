"""The real client against a loopback service that does not behave."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import qiskit_csst as csst
from qiskit_csst.execution.ibm import patience
from tests.execution import trials
from tests.execution.loopback import CRN, FAULTS
from tests.execution.trials import audit, small_experiment, strike

EXPERIMENT = small_experiment()


@pytest.fixture(autouse=True)
def unsimulated(server):
    """The audit compares bits with the service's own, so they need no physics."""
    server.random_bits = True


@pytest.fixture
def run(device, small_jobs):
    return lambda directory="run", **options: csst.run(
        EXPERIMENT, device, directory=directory, **options
    )


def on_route(server, route, *faults):
    """Break the next requests on one route."""
    waiting = list(faults)
    server.fault = lambda _, seen: waiting.pop(0) if seen == route and waiting else None


def test_a_fault_at_any_step_is_ridden_out(server, device, run):
    assert device.target
    server.reset()
    run("whole")
    for step in range(len(server.routes)):
        server.reset()
        strike(server, step, FAULTS[step % len(FAULTS)])
        audit(server, run(f"run-{step}"), EXPERIMENT)


@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_a_broken_submission_is_paid_once_even_if_the_listing_lags(server, run, fault):
    server.listing_lag, server.queue_polls = 2, 6
    on_route(server, "POST /jobs", fault)
    audit(server, run(), EXPERIMENT)
    # Only the client's own repeat after a server error makes a copy, which is then cancelled.
    assert len(server.jobs) == 3 + (fault == ("after", 502))


def test_a_refusal_that_hides_an_accepted_job(server, run):
    on_route(server, "POST /jobs", ("after", 502), ("before", 400))
    audit(server, run(), EXPERIMENT)


def test_a_duplicate_that_ran_is_kept_and_counted_once(server, run):
    on_route(server, "POST /jobs", ("after", 502))
    waiting = server.fault
    server.fault = lambda number, route: server.drain() or waiting(number, route)
    with pytest.warns(csst.CsstWarning, match="ran job 0 twice"):
        shadows = run()
    assert shadows.num_shots == EXPERIMENT.num_shots
    assert Path("run/results/00000-job_1.npz").exists()


def test_a_long_outage_ends_in_advice_and_then_resumes(server, run, clock):
    start = clock.time
    server.fault = lambda *_: ("before", 429) if len(server.jobs) == 2 else None
    with pytest.raises(RuntimeError, match=r"not answering.*To resume, repeat the same call"):
        run()
    assert clock.time - start > 600
    server.fault = lambda *_: None
    audit(server, run(), EXPERIMENT)


@pytest.mark.parametrize(
    ("fate", "message"),
    [
        ("failed", "job 1: failed as job-1.*fridge"),
        ("timed out", "job 1: failed as job-1.*maximum execution time"),
        ("cancelled", "job 1: cancelled"),
        ("expired", "job 1: missing.*expired"),
        ("empty", "job 1: empty.*no result"),
        ("garbled", "job 1: empty.*cannot be read"),
    ],
)
def test_a_lost_job_is_repeated_only_on_request(server, service, device, run, fate, message):
    server.fates = ["ok", fate]
    for attempt in run, run, lambda: csst.collect("run", service):
        with pytest.raises(RuntimeError, match=f"1 of the 3 jobs.*{message}.*repeat_failed=True"):
            attempt()
    with pytest.warns(csst.CsstWarning, match="48 of its 72 shots"):
        csst.load("run")
    with pytest.warns(csst.CsstWarning, match="were not sent again"):
        csst.submit(EXPERIMENT, device, directory="run")
    with pytest.raises(ValueError, match="max_device_seconds"):
        run(repeat_failed=True, max_device_seconds=1)
    assert len(server.jobs) == 3

    csst.submit(EXPERIMENT, device, directory="run", repeat_failed=True)
    assert run(repeat_failed=True).num_shots == EXPERIMENT.num_shots
    assert [job.tag[-1] for job in server.jobs.values()] == list("0121")


@pytest.mark.parametrize("code", [403, 404, 500])
def test_the_reason_for_a_failure_outlives_an_error_on_its_result(server, run, code):
    server.fates = ["ok", "ok", "failed"]
    server.fault = lambda _, route: (
        ("before", code)
        if route.endswith("results") and server.jobs["job-2"].state == "Failed"
        else None
    )
    with pytest.raises(RuntimeError, match=r"job 2: failed as job-2.*fridge"):
        run()


def test_a_result_that_comes_late_is_not_paid_for_again(server, run):
    server.fault = lambda _, route: ("before", "garbage") if route.endswith("results") else None
    with pytest.raises(RuntimeError, match="3 of the 3 jobs"):
        run()
    server.fault = lambda *_: None
    audit(server, run(repeat_failed=True), EXPERIMENT)


def test_collect_sends_nothing(server, service, run):
    server.fault = lambda _, route: ("before", 403) if server.jobs and "POST" in route else None
    with pytest.raises(RuntimeError, match="IBM refused"):
        run()
    server.fault = lambda *_: None
    with pytest.raises(RuntimeError, match=r"job 1: unsent.*repeat the call to run or submit\."):
        csst.collect("run", service)
    assert len(server.jobs) == 1


def test_a_job_is_found_in_another_instance_of_the_account(server, service, run, monkeypatch):
    server.fault = lambda _, route: ("after", 403) if server.jobs else None
    on_first = server.fault
    server.fault = lambda n, route: ("after", "drop") if "POST /j" in route else on_first(n, route)
    with pytest.raises(RuntimeError):
        run()
    server.fault = lambda *_: None

    elsewhere = CRN.replace("made-up-instance", "another")
    listing = service.jobs
    monkeypatch.setattr(service, "active_instance", lambda: elsewhere)
    monkeypatch.setattr(service, "jobs", lambda **o: listing(**o) if o["instance"] == CRN else [])
    audit(server, run(), EXPERIMENT)


def test_ctrl_c_says_how_to_resume(server, run, monkeypatch, request):
    # A shell's background jobs start with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with monkeypatch.context() as patch:
        patch.setattr(patience, "pause", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt, match=r"repeat the same call.*csst cancel run"):
            run()
    audit(server, run(), EXPERIMENT)


@pytest.mark.parametrize("writes", [0, 1, 2, 3, 10, 14])
def test_a_full_disk_loses_nothing(server, run, monkeypatch, writes):
    replace, done = os.replace, []

    def until_full(source, target):
        if len(done) == writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        done.append(replace(source, target))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", until_full)
        with pytest.raises(OSError, match="disk is full"):
            run()
    audit(server, run(), EXPERIMENT)


@pytest.mark.parametrize("name", ["jobs.json", "results/00001.npz"])
def test_a_damaged_file_is_reported_and_can_be_fetched_again(server, run, name):
    run()
    Path("run/results/00002.npz").unlink()
    path = Path("run", name)
    path.write_bytes(damaged := path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{path.name} is damaged.*move it aside"):
        run()
    assert path.read_bytes() == damaged
    path.rename("aside")
    audit(server, run(), EXPERIMENT)


def test_real_kills_all_through_a_run(server, tmp_path):
    # The children start outside the guard, and each enters its own before it builds a client.
    steps = trials.count_steps(server, tmp_path)
    for step in np.linspace(0, steps, 9, dtype=int)[1:-1].tolist():
        server.reset()
        directory = tmp_path / str(step)
        code = trials.in_child(trials.run_until_killed, server.port, directory, step)
        assert code == -signal.SIGKILL
        with trials.three_jobs(server.port) as device:
            audit(server, csst.run(EXPERIMENT, device, directory=directory), EXPERIMENT)
        assert not list(directory.rglob("*.partial"))


def test_a_kill_while_a_mitigated_run_is_cut_under_its_cap(server, tmp_path):
    def kill_at_second_job(number, route):
        if route == "POST /jobs" and len(server.jobs) == 1:
            child.kill()

    trials.slow(server)
    server.fault = kill_at_second_job
    arguments = (server.port, tmp_path / "run", -1, None, trials.run_mitigated)
    child = trials.start_child(trials.run_until_killed, *arguments)
    child.join(120)
    assert child.exitcode == -signal.SIGKILL
    server.fault = lambda *_: None
    with trials.three_jobs(server.port) as device:
        shadows = trials.run_mitigated(device, "run")
    audit(server, shadows, trials.mitigated_experiment(), num_jobs=None)
    assert Path("run/cuts.json").exists()


def test_a_kill_between_acceptance_and_answer(server, tmp_path):
    def kill_at_second_job(number, route):
        if route == "POST /jobs" and len(server.jobs) == 1:
            child.kill()

    server.fault = kill_at_second_job
    child = trials.start_child(trials.run_until_killed, server.port, tmp_path / "run", -1)
    child.join(120)
    assert child.exitcode == -signal.SIGKILL
    server.fault = lambda *_: None
    with trials.three_jobs(server.port) as device:
        audit(server, csst.run(EXPERIMENT, device, directory="run"), EXPERIMENT)
    assert len(server.jobs) == 3
