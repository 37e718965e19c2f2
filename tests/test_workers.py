"""Studies give the same results here, in processes and on a cluster, and resume when interrupted."""

import json
import subprocess
import sys
import time

import pytest
from distributed import Client
from support import HERE

import epiopt
from epiopt.studies.uncertain import sampling


@pytest.fixture
def uncertain(small):
    return epiopt.load(small, {"beta": {"value": 2, "distribution": "gamma", "sd": 0.2}})


def studies(problem, workers):
    solution = epiopt.solve(problem, workers=workers)
    apart = epiopt.solve(
        epiopt.load("tuberculosis-districts", {"time.end": 3, "budget_per_person": 1}),
        solver="districts",
        workers=workers,
    )
    return [
        (solution.objective, solution.plan, solution.solver.starts),
        (apart.objective, apart.plan),
        epiopt.frontier(problem, points=5, workers=workers).points,
        epiopt.fit("influenza-school", starts=2, workers=workers).parameters,
    ]


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers, on loopback."""
    address_file, processes = tmp_path / "scheduler.json", []

    def start(*words):
        command = [
            sys.executable,
            "-m",
            "dask",
            *words,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--scheduler-file",
            address_file,
        ]
        processes.append(
            subprocess.Popen(
                [*command, "--dashboard-address", "127.0.0.1:0"], cwd=tmp_path, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "2")
        for _ in range(600):
            if address_file.exists() and address_file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(address_file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_processes_and_a_cluster_that_loses_a_worker_give_the_same_results(uncertain, cluster):
    address, workers = cluster
    expected = studies(uncertain, HERE)
    assert studies(uncertain, epiopt.Workers(jobs=2)) == expected
    assert studies(uncertain, epiopt.Workers(scheduler=address)) == expected

    def kill_one(message):
        if message.startswith("2 of 10"):
            workers[0].kill()

    survived = epiopt.uncertainty(
        uncertain, {}, samples=500, workers=epiopt.Workers(scheduler=address), progress=kill_one
    )
    assert workers[0].wait(10) != 0
    assert survived == epiopt.uncertainty(uncertain, {}, samples=500, workers=HERE)


def test_an_interrupted_study_resumes_from_its_finished_parts(uncertain, tmp_path, monkeypatch):
    workers, runs, replay = epiopt.Workers(jobs=1, checkpoint=tmp_path / "out"), [], sampling.Replay

    def interrupt(message):
        if message.startswith("3 of 4"):
            raise KeyboardInterrupt

    expected = epiopt.uncertainty(uncertain, {}, samples=200, workers=HERE)
    with pytest.raises(KeyboardInterrupt):
        epiopt.uncertainty(uncertain, {}, samples=200, workers=workers, progress=interrupt)
    monkeypatch.setattr(sampling, "Replay", lambda *arguments: runs.append(1) or replay(*arguments))
    assert epiopt.uncertainty(uncertain, {}, samples=200, workers=workers) == expected
    # One batch of 50 was left, and the tornado's two runs.
    assert len(runs) == 52
    assert not list((tmp_path / "out").iterdir())


def test_parts_of_another_problem_are_not_reused(uncertain, tmp_path):
    workers = epiopt.Workers(jobs=1, checkpoint=tmp_path)

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        epiopt.uncertainty(uncertain, {}, samples=10, workers=workers, progress=interrupt)
    other = epiopt.load(uncertain, {"gamma": 0.9})
    assert epiopt.uncertainty(other, {}, samples=10, workers=workers) == epiopt.uncertainty(
        other, {}, samples=10, workers=HERE
    )
