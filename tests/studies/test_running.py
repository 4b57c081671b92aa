import multiprocessing
import subprocess
import sys
import time
from concurrent import futures

import cloudpickle
import numpy as np
import pytest
from common import paper_plan

import wimpmass as wm
from wimpmass.studies import checkpoint


def assert_same(one, other):
    assert one.to_dict() == other.to_dict()
    for left, right in zip(one.rows, other.rows, strict=True):
        np.testing.assert_array_equal(left.records, right.records)


@pytest.fixture(scope="module")
def plan():
    return paper_plan(
        [20, 200],
        toys=1500,
        methods=["conditional", "moments"],
        matching="known",
        calibration="gaussian",
    )


@pytest.fixture(scope="module")
def serial(plan):
    return wm.study(plan, workers=1)


def test_any_number_of_workers_and_any_executor_give_the_same(plan, serial):
    assert_same(wm.study(plan, workers=3, progress=True), serial)
    with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(wm.study(plan, executor=pool), serial)
    np.testing.assert_array_equal(
        wm.study(plan, toys=130).rows[3].records, serial.rows[3].records[:130]
    )


def test_a_finished_folder_loads_replots_and_heals_a_damaged_chunk(plan, serial, tmp_path):
    wm.study(plan, out=tmp_path)
    assert_same(wm.load_study_result(tmp_path), serial)
    assert len(wm.load_study_result(tmp_path).plot(tmp_path / "study.png").axes) == 3
    damaged, kept, *_ = sorted((tmp_path / "chunks").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:200])
    written = kept.stat().st_mtime_ns
    assert_same(wm.study(plan, out=tmp_path), serial)
    assert kept.stat().st_mtime_ns == written


def test_a_folder_from_other_settings_is_refused_and_left_alone(plan, tmp_path):
    def with_efficiency(function):
        return plan.replace(
            toys=5, experiments=[e.replace(efficiency=function) for e in plan.experiments]
        )

    first = with_efficiency(lambda q: 0.5)
    wm.study(first, out=tmp_path / "study")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for other in (
        first.replace(seed=9),
        first.replace(halo="shm"),
        first.replace(taper=0.2),
        with_efficiency(lambda q: 0.6),
    ):
        with pytest.raises(wm.InputError, match="different settings"):
            wm.study(other, out=tmp_path / "study")
    with pytest.raises(wm.InputError, match="no study"):
        wm.study(first, out=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def wait_for_chunks(folder, count):
    for _ in range(24_000):
        if len(list(folder.glob("chunks/*.npy"))) >= count:
            return
        time.sleep(0.005)
    raise TimeoutError("The study wrote no chunks.")


@pytest.fixture(scope="module")
def short_study(tmp_path_factory):
    """A study file of several chunks, and its result."""
    path = tmp_path_factory.mktemp("short") / "study.toml"
    detectors = "".join(
        f'[[experiment]]\ntarget = "{t}"\nexpected_events = 50\nq_min = 0\nq_max = 100\n'
        for t in ("Si28", "Ge76")
    )
    path.write_text(f"[wimp]\nmass = 50\n[study]\ntoys = 3200\n{detectors}")
    return path, wm.study(wm.load_study(path))


@pytest.fixture(autouse=True)
def _without_progress(monkeypatch):
    monkeypatch.setenv("WIMPMASS_PROGRESS", "0")


def command(*arguments):
    return [sys.executable, "-m", "wimpmass", *map(str, arguments)]


STALLING = """
import itertools, threading
from wimpmass.cli import app
from wimpmass.studies.chunks import MassPoint

run, calls = MassPoint.run, itertools.count()
MassPoint.run = lambda *given: run(*given) if next(calls) < 2 else threading.Event().wait()
app()
"""


def test_a_killed_run_resumes_to_the_identical_result(short_study, tmp_path):
    path, expected = short_study
    arguments = [sys.executable, "-c", STALLING, "study", path, "--out", tmp_path, "--workers", "1"]
    with subprocess.Popen(arguments) as process:
        try:
            wait_for_chunks(tmp_path, 2)
        finally:
            process.kill()
    assert not (tmp_path / "study.json").exists()
    assert_same(wm.study(wm.load_study(path), out=tmp_path), expected)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


on_dask = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@on_dask
def test_a_cluster_is_sent_the_plan_once(client, plan, serial, monkeypatch):
    submit, sizes = client.submit, []

    def measured(*task, **options):
        sizes.append(len(cloudpickle.dumps(task)))
        return submit(*task, **options)

    monkeypatch.setattr(client, "submit", measured)
    assert_same(wm.study(plan, executor=client), serial)
    assert len(sizes) >= 10 * len(plan.masses)
    assert sum(size > 2000 for size in sizes) == len(plan.masses)


@on_dask
def test_a_worker_of_another_format_is_refused(client, plan, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "TOY_FORMAT", checkpoint.TOY_FORMAT + 1)
    with pytest.raises(wm.InputError, match="A worker makes toys of format"):
        wm.study(plan, toys=5, executor=client, out=tmp_path)
    assert not (tmp_path / "chunks").exists()


@on_dask
def test_a_worker_that_knows_no_formats_is_refused(client, plan):
    module = "from wimpmass.studies import parcels as e; "
    client.run(exec, module + "e.hidden = e.run_parcel; del e.run_parcel", {})
    try:
        with pytest.raises(wm.InputError, match="lacks this version"):
            wm.study(plan, toys=5, executor=client)
    finally:
        client.run(exec, module + "e.run_parcel = e.hidden", {})


DYING_ONCE = """
import os, signal
from wimpmass.studies import parcels

def dying(toy_format, parcel, first, toys, run=parcels.run_parcel):
    if first > 0 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return run(toy_format, parcel, first, toys)

parcels.run_parcel = dying
"""


@on_dask
def test_a_cluster_that_loses_a_worker_gives_the_identical_result(client, short_study, tmp_path):
    (path, expected), out, marker = short_study, tmp_path / "study", tmp_path / "died"
    client.run(exec, DYING_ONCE, {"marker": marker})
    arguments = command("study", path, "--out", out, "--scheduler", client.scheduler.address)
    subprocess.run(arguments, stdout=subprocess.DEVNULL, check=True)
    assert marker.exists()
    assert_same(wm.load_study_result(out), expected)


@on_dask
def test_a_scheduler_that_goes_away_is_reported_in_one_line(client, short_study, tmp_path):
    """This closes the module's cluster, so it comes last."""
    address = client.scheduler.address
    arguments = command(
        "study", short_study[0], "--toys", 1_000_000, "--out", tmp_path, "--scheduler", address
    )
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        wait_for_chunks(tmp_path, 1)
        client.cluster.close()
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 2
    assert message.splitlines() == [
        "Error: The Dask scheduler or its workers went away. "
        f"Run the same study again to resume from {tmp_path}."
    ]
