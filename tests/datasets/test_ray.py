"""The slow tests start a real Ray, on loopback alone."""

import ipaddress
import json
import os
import secrets
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import lilac_codec
from lilac_codec.datasets.cluster import Cluster

OPTIONS = ["--format", "parquet", "--rows-per-shard", "20", "--json"]
CLUSTER = """
import sys
from lilac_codec.datasets.cluster import local_ray
with local_ray(1) as address:
    print(address, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def environment():
    with tempfile.TemporaryDirectory(dir="/tmp") as short:  # for the names of Ray's sockets
        # Ray lowers its workers' priority, so other tests would starve them.
        yield {**os.environ, "TMPDIR": short, "RAY_TMPDIR": short, "HOME": short, "RAY_worker_niceness": "0"}


def wait_for(condition, run):
    while True:
        assert run.poll() is None, run.stderr.read()
        with suppress(OSError):
            if result := condition():
                return result
        time.sleep(0.01)


@pytest.mark.slow
def test_a_worker_killed_half_way_changes_no_row(command, lilac, many, wavs, contents, environment):
    many.write_text(many.read_text().replace("talks/4.wav,130", "middle.wav,130"))
    (middle := Path("middle.wav")).write_bytes(wavs[6])
    lilac("encode", many, "plain", *OPTIONS)
    arguments = [*command, "encode", many, "out", *OPTIONS, "--ray", "local", "--jobs", "2"]
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        try:
            # While Ray starts, one recording becomes a pipe, which holds its worker in the middle of a shard.
            wait_for(Path("out/.lilac-dataset/plan.json").exists, run)
            middle.rename("kept")
            os.mkfifo(middle)
            pipe = wait_for(lambda: os.open(middle, os.O_WRONLY | os.O_NONBLOCK), run)
            Path("kept").replace(middle)
            family, addresses, titles = psutil.Process(run.pid).children(recursive=True), set(), {}
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    addresses |= {ipaddress.ip_address(each.laddr.ip) for each in process.net_connections()}
                    titles[process] = " ".join(process.cmdline())
            assert 0 < len(list(Path("out").glob("*.parquet"))) < 12
            victims = [process for process, title in titles.items() if title.startswith("ray::Map")]
            for process in victims:
                process.kill()
            psutil.wait_procs(victims, 1)
            os.close(pipe)
            out, err = run.communicate()
        finally:
            run.terminate()
    assert (run.returncode, b"worker died" in err) == (0, True), err
    assert json.loads(out)["coded"] == 240
    assert sorted(contents().values()) == sorted(contents("plain").values())
    assert {(getattr(each, "ipv4_mapped", None) or each).is_loopback for each in addresses} == {True}
    assert [any(name in title for title in titles.values()) for name in ("raylet", "dashboard.py")] == [True, False]
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs(family, 10)[1])
    assert list(Path(environment["TMPDIR"]).glob("*ray*")) == []


@pytest.mark.slow
def test_a_cluster_by_its_address_surveys_and_codes_archives(command, lilac, rows, talks, tokens, environment):
    Path("in").mkdir()
    for name in ("012", "345"):
        with tarfile.open(f"in/{name}.tar.gz", "w:gz") as archive:
            for index in name:
                archive.add(talks / f"{index}.wav", f"{index}.wav")
    Path("in/6.wav").write_text("not audio")
    environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # this cluster's node is known by its loopback address
    environment.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex())
    head = {"env": environment, "cwd": talks, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], **head) as cluster:
        address = cluster.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        run = subprocess.run(
            [*command, "encode", "in", "out", *OPTIONS, "--ray", address], env=environment, stdout=subprocess.PIPE
        )
        assert cluster.poll() is None
    summary = json.loads(run.stdout)
    assert (run.returncode, summary["coded"], summary["errors"][0]["file"]) == (1, 6, "6.wav")
    assert rows("tokens") == tokens[:6]


def test_an_address_without_a_cluster_is_refused_at_once(refusal, talks):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and does not listen
        assert "cannot be used" in refusal(talks, "--ray", f"127.0.0.1:{ours.getsockname()[1]}")
    assert "not an address" in refusal(talks, "--ray", "loca")


def test_a_shard_that_is_tried_again_and_again_ends_the_run(refusal, talks, monkeypatch):
    def as_if_each_worker_died(cluster, function, items, *arguments, **resources):
        return [function(items[0]) for _ in range(5)]

    monkeypatch.setattr(Cluster, "_map", as_if_each_worker_died)
    assert "4 workers died on the 6 rows from 0.wav on" in refusal(talks, "--ray", "local")


def test_the_driver_needs_no_gpu_and_each_worker_takes_the_one_that_it_sees(encode, talks, monkeypatch):
    devices, asked, load = [], [], lilac_codec.load

    def in_this_process(cluster, function, items, out, gpus):
        asked.append(gpus)
        return map(function, items)

    monkeypatch.setattr(lilac_codec, "load", lambda model, device, **how: devices.append(device) or load(model, **how))
    monkeypatch.setattr(Cluster, "_map", in_this_process)
    assert encode(talks, "--ray", "local", "--device", "cuda:1", "--rows-per-shard", 2)["coded"] == 6
    assert (devices, asked) == ([None, "cuda"], [1])


def test_under_uv_run_nothing_is_uploaded(refusal, talks, monkeypatch):
    import ray
    from ray._private.runtime_env import uv_runtime_env_hook

    def init(*arguments, **settings):
        raise RuntimeError(f"environment {ray._private.worker._maybe_modify_runtime_env(None, False)}")

    monkeypatch.setattr(uv_runtime_env_hook, "_get_uv_run_cmdline", lambda: ["uv", "run", "lilac"])
    monkeypatch.setattr(uv_runtime_env_hook, "hook", lambda environment: {"working_dir": "."})
    monkeypatch.setattr(ray, "init", init)
    assert "(environment None)" in refusal(talks, "--ray", "local")
