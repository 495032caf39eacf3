"""Each test causes the fault that it is about."""

import contextlib
import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch
from filelock import FileLock

import hedging
from hedging.core import storage
from hedging.pricing.surrogate import ResidualFitting
from hedging.runs.places import ROOT
from hedging.trainers.actor_critic.trainer import ActorCriticTrainer
from hedging.workflows import pricers
from hedging.workflows import train as training
from tests.builders import SMALL, entries
from tests.conftest import TINY


def launch(output_dir, *arguments):
    command = [sys.executable, "-m", "hedging.train", f"output_dir={output_dir}", *arguments]
    return subprocess.Popen(
        command,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def same_weights(one, other):
    torch.testing.assert_close(
        *(storage.read_tensors(folder / "weights.pt") for folder in (one, other)), rtol=0, atol=0
    )


@pytest.fixture
def interrupt_after(monkeypatch):
    """Makes the next run stop, as on Ctrl-C, once it has done so many epochs."""

    def arm(epochs):
        original = ActorCriticTrainer.run_epoch

        def run_epoch(self, epoch):
            if epoch == epochs:
                monkeypatch.setattr(ActorCriticTrainer, "run_epoch", original)
                raise KeyboardInterrupt
            return original(self, epoch)

        monkeypatch.setattr(ActorCriticTrainer, "run_epoch", run_epoch)

    return arm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "length", "stop"),
    [
        ("quick", "trainer.dynamic.epochs=30", signal.SIGINT),
        ("static", "trainer.static.epochs=40", signal.SIGTERM),
        ("paper", "trainer.dynamic.epochs=30", signal.SIGKILL),
        ("fitted", "contract.days=30", signal.SIGKILL),
        ("induction", "contract.days=30", signal.SIGKILL),
    ],
)
def test_a_stopped_run_resumes_to_the_same_weights(train, tmp_path, name, length, stop):
    arguments = [*TINY, *SMALL[name], length, "pricer=analytic", "checkpoint_seconds=0"]
    process = launch(tmp_path / "broken", *arguments)
    wait_for(process, lambda: list(tmp_path.glob("broken/runs/*/checkpoint.pt")))
    time.sleep(0.1)
    process.send_signal(stop)
    process.communicate()
    assert process.returncode != 0 and not list(tmp_path.rglob("result.json"))
    if stop == signal.SIGKILL:  # it had no time to say so, and the next command does
        train("output_dir=broken", "tracking.enabled=true", "name=bystander")
    assert [
        e.info.status for e in entries(tmp_path / "broken")[1] if e.info.run_name != "bystander"
    ] == ["KILLED"]

    resumed = train(*arguments, "output_dir=broken", "tracking.enabled=true")
    assert "resuming after epoch" in resumed.err
    same_weights(resumed.path, train(*arguments, "output_dir=whole").path)
    client, found = entries(tmp_path / "broken")
    (entry,) = [e for e in found if e.info.run_name != "bystander"]
    key = "train/actor_loss" if name == "static" else "train/critic_loss"
    steps = sorted(point.step for point in client.get_metric_history(entry.info.run_id, key))
    assert entry.info.status == "FINISHED" and steps == list(range(int(length.partition("=")[2])))


@pytest.mark.slow
def test_a_kill_while_the_store_is_built_leaves_no_broken_store(train, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    process = launch(tmp_path / "outputs", "trainer=smoke", "pricer=analytic", *TINY)
    wait_for(process, lambda: any(p.stat().st_size > 10**5 for p in tmp_path.glob("*/mlflow.db")))
    process.kill()
    process.communicate()
    assert "not recording" not in train("tracking.enabled=true").err
    assert [entry.info.status for entry in entries(tmp_path / "outputs")[1]] == ["FINISHED"]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_stopping_a_parallel_sweep_stops_its_worker_and_closes_its_run(tmp_path, stop):
    endless = ("trainer=smoke", "pricer=analytic", "trainer.dynamic.epochs=100000")
    sweep = ("hydra/launcher=parallel", "checkpoint_seconds=0", "--multirun")
    process = launch(tmp_path, *endless, *TINY, *sweep)
    wait_for(process, lambda: list(tmp_path.glob("runs/*/checkpoint.pt")))
    process.send_signal(stop)
    process.wait()
    try:
        with FileLock(next(tmp_path.glob("runs/*/.lock")), timeout=120):
            assert [entry.info.status for entry in entries(tmp_path)[1]] == ["KILLED"]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # the idle worker would wait five minutes


def test_a_stopped_pricer_resumes_to_the_same_weights(train, tmp_path, monkeypatch):
    arguments, update = ("pricer=smoke", "pricer.steps=6"), ResidualFitting.update

    def stop_halfway(self, index, examples):
        if index == 3:
            raise KeyboardInterrupt
        update(self, index, examples)

    with monkeypatch.context() as patch:
        patch.setattr(pricers, "LEAST_CHECKPOINT_SECONDS", 0)
        patch.setattr(ResidualFitting, "update", stop_halfway)
        assert train(*arguments, "checkpoint_seconds=0").code == 130
    resumed = train(*arguments)
    assert "resuming the pricer" in resumed.err and not list(tmp_path.rglob("*checkpoint.pt"))
    same_weights(resumed.path, train(*arguments, "output_dir=whole").path)


@pytest.mark.slow
def test_two_processes_on_an_empty_store_train_a_cell_and_its_pricer_once(tmp_path):
    processes = [launch(tmp_path, "trainer=smoke", *TINY) for _ in range(2)]
    outputs = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    assert outputs[0][0] == outputs[1][0]
    assert sorted(("pricer (first use" in err, "seed0:" in err) for _, err in outputs) == [
        (False, False),
        (True, True),
    ]
    assert len(entries(tmp_path)[1]) == 1


@pytest.mark.pictures
@pytest.mark.parametrize("failing", range(7))
@pytest.mark.slow
def test_a_full_disk_at_any_write_loses_nothing(train, tmp_path, monkeypatch, failing):
    arguments, writes = (
        (*SMALL["quick"], "trainer.dynamic.epochs=2", "checkpoint_seconds=0"),
        iter(range(99)),
    )

    def fsync(descriptor):
        if next(writes) >= failing:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(storage.os, "fsync", fsync)
        failed = train(*arguments)
    assert failed.code == 1 and "No space left" in failed.err
    assert not [*tmp_path.rglob("result.json"), *tmp_path.rglob("*.partial")]
    again = train(*arguments)
    assert ("resuming" in again.err) == (failing > 1)
    same_weights(again.path, train(*arguments, "output_dir=whole").path)


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[: len(x) // 2], lambda x: x[: len(x) // 2] + bytes(200) + x[len(x) // 2 + 200 :]],
)
def test_a_damaged_checkpoint_or_cache_is_redone(train, tmp_path, interrupt_after, damage):
    arguments = (*SMALL["quick"], "pricer=smoke", "pricer.steps=5", "checkpoint_seconds=0")
    interrupt_after(2)
    assert train(*arguments).code == 130
    for path in tmp_path.rglob("*.pt"):
        path.write_bytes(damage(path.read_bytes()))
    again = train(*arguments)
    assert "training the pricer again" in again.err and "training from the start" in again.err
    same_weights(again.path, train(*arguments, "output_dir=whole").path)


def test_damaged_weights_are_neither_used_nor_silently_replaced(train):
    folder = train().path
    (folder / "weights.pt").write_bytes((folder / "weights.pt").read_bytes()[:999])
    with pytest.raises(ValueError, match=r"weights\.pt"):
        hedging.load(folder)
    assert "overwrite=true" in train().err
    assert hedging.load(train("overwrite=true").path).assets == ("JPM", "BAC", "WFC", "C")


def test_a_dead_tracking_server_costs_a_warning_and_the_run_is_logged_later(train, tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        done = train(
            "tracking.enabled=true", f"tracking.uri=http://127.0.0.1:{unanswered.getsockname()[1]}"
        )
    assert (done.path / "result.json").exists() and done.err.count("is not recording this run") == 1
    assert train("tracking.enabled=true").path == done.path
    client, (entry,) = entries(tmp_path / "outputs")
    assert (
        entry.info.status == "FINISHED"
        and len(client.get_metric_history(entry.info.run_id, "train/critic_loss")) == 2
    )


def test_a_deleted_experiment_costs_a_warning(train, tmp_path, monkeypatch):
    finish = training.store_result

    def delete_and_finish(loop, folder):
        client, (entry,) = entries(tmp_path / "outputs")
        client.delete_experiment(entry.info.experiment_id)
        finish(loop, folder)

    with monkeypatch.context() as patch:
        patch.setattr(training, "store_result", delete_and_finish)
        first = train("tracking.enabled=true")
    assert (first.path / "result.json").exists() and "is not recording" in first.err
    assert "was deleted" in train("tracking.enabled=true").err
    assert [entry.info.status for entry in entries(tmp_path / "outputs")[1]] == ["FINISHED"]


def test_loading_runs_no_code(stored_run, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    folder = stored_run("quick")
    config = json.loads((folder / "config.json").read_text())
    torch.save({"format": 1, "policy": Trap()}, folder / "weights.pt")
    with pytest.raises(ValueError, match="more than tensors"):
        hedging.load(folder)
    config["spec"]["market"] = {
        "kind": "os.mkdir",
        "_target_": "os.mkdir",
        "path": str(tmp_path / "sprung"),
    }
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match=r"market\.kind"):
        hedging.load(folder)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", ["result.json", "config.json"])
def test_a_newer_format_is_refused(stored_run, name):
    path = stored_run("quick") / name
    path.write_text(json.dumps({**json.loads(path.read_text()), "format": 2}))
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        hedging.load(path.parent)
