import json
import socket
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.client import HTTPException

import pytest

from lilac_codec.listening.design import read_design

from .people import QUALITY, Listener, simulate, stored

SCORES = {"scores": [0, 25, 50, 75, 100]}


def test_each_score_is_stored_under_the_condition_that_was_heard(site, folder):
    listener, kinds = Listener(site), []
    while trial := listener.trial:
        item, conditions = listener.hear(folder)
        kinds.append(item.kind)
        listener.json("PUT", trial, {"scores": [QUALITY[name] for name in conditions]})
    assert (kinds[0], sorted(kinds[1:])) == ("training", ["catch", "catch", "test", "test"])
    assert [row["score"] for row in stored(folder)] == [QUALITY[row["condition"]] for row in stored(folder)]
    assert len(stored(folder)) == 25


def test_nothing_but_the_samples_tells_the_conditions_apart(site, folder):
    listener, design = Listener(site), read_design(folder)
    texts = [listener.ask("GET", path)[2] for path in ("", "page/app.js", "page/player.js", "page/style.css")]
    while trial := listener.trial:
        answers = [listener.ask("GET", f"{trial}/sounds/{number}") for number in range(6)]
        assert len({(status, str(headers | {"date": ""}), wav[:44]) for status, headers, wav in answers}) == 1
        assert len({wav for _, _, wav in answers}) == 6
        state = listener.json("PUT", trial, SCORES)
        assert state["trial"] is None or state["trial"] | {"id": ""} == {"id": "", "sounds": 5}
        texts.append(json.dumps(state).encode())
    secrets = ["anchor", "duplicate", "compact", "coarse", *(item.name for item in design.items)]
    assert [secret for secret in secrets if secret.encode() in b"".join(texts)] == []


def test_a_listener_reaches_only_the_page_and_their_own_trials(site, folder):
    first, second, file = Listener(site), Listener(site), read_design(folder).items[0].files["compact"]
    for path in ("key.json", "ratings.sqlite", file, "page/key.json", "page/../key.json", "docs", "openapi.json"):
        assert first.ask("GET", path)[0] == 404, path
    assert second.ask("GET", f"{first.trial}/sounds/1")[0] == second.ask("PUT", first.trial, SCORES)[0] == 404
    assert [first.ask("GET", f"{first.trial}/sounds/{number}")[0] for number in (-1, 6)] == [404, 404]
    assert Listener(site, name=None).ask("PUT", first.trial, SCORES)[0] == 404
    assert stored(folder) == []


def test_bad_ratings_are_refused(site, folder):
    listener = Listener(site)
    bodies = [{"scores": [value, 1, 2, 3, 4]} for value in (-1, 101, 50.5, "50", None, True, float("nan"))]
    bodies += [{"scores": [1, 2, 3, 4]}, {"scores": [1] * 6}, {}, [], SCORES | {"listener": 2}]
    bodies += [SCORES | {"comment": text} for text in ("x" * 2001, 7)] + [SCORES | {"seconds": float("inf")}]
    assert [listener.ask("PUT", listener.trial, body)[0] for body in bodies] == [422] * len(bodies)
    assert listener.ask("PUT", listener.trial, SCORES | {"comment": "x" * 33_000})[0] == 413
    assert listener.ask("POST", "api/start", {"name": "x" * 101})[0] == 422
    assert listener.ask("POST", "api/leave")[0] == 409
    assert stored(folder) == []


def test_control_characters_and_half_an_emoji_cost_no_rating(site, folder):
    listener = Listener(site, "\x1b[2JAnn\ud83d")
    listener.json("PUT", listener.trial, SCORES | {"comment": "a\0\r\nb'); -- 🙂\ud83d"})
    assert {(row["name"], row["comment"]) for row in stored(folder)} == {("[2JAnn", "a\nb'); -- 🙂")}


def test_a_repeat_counts_once_and_the_first_ratings_stand(site, folder):
    listener = Listener(site)
    trial = listener.trial
    assert listener.json("POST", "api/start", {})["trial"]["id"] in trial
    with ThreadPoolExecutor(8) as pool:
        assert {state["done"] for state in pool.map(lambda _: listener.json("PUT", trial, SCORES), range(8))} == {1}
    assert listener.ask("PUT", trial, {"scores": [1] * 5})[0] == 409
    assert [row["score"] for row in stored(folder)] == SCORES["scores"]


@pytest.mark.slow
def test_fifty_listeners_rate_at_once_each_in_their_own_order(site, folder):
    together = threading.Barrier(50)

    def take_part(number):
        together.wait(60)
        listener = Listener(site, str(number))
        while trial := listener.trial:
            assert listener.ask("GET", f"{trial}/sounds/1")[0] == 200
            listener.json("PUT", trial, {"scores": [number, 60, 70, 80, 90]})

    with ThreadPoolExecutor(50) as pool:
        list(pool.map(take_part, range(50)))
    rows = stored(folder)
    firsts = [row for row in rows if row["score"] < 50]
    assert len(rows) == 50 * 25
    assert Counter((row["name"], row["score"]) for row in firsts) == {(str(number), number): 5 for number in range(50)}
    assert len({row["item"] for row in firsts if row["position"] == 1}) == 4
    for item in {row["item"] for row in rows}:
        assert len({row["condition"] for row in firsts if row["item"] == item}) >= 4


@contextmanager
def serving(folder, port=0):
    command = [sys.executable, "-m", "lilac_codec.cli", "listen", "serve", folder, "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


@pytest.mark.slow
def test_a_killed_server_has_every_rating_that_it_confirmed(folder):
    confirmed, some = Counter(), threading.Semaphore(0)

    def rate_all(listener):
        with suppress(OSError, HTTPException):
            while trial := listener.trial:
                confirmed[listener] = listener.json("PUT", trial, SCORES)["done"]
                some.release()

    with serving(folder) as (process, site), ThreadPoolExecutor(10) as pool:
        assert site.startswith("http://127.0.0.1:")
        listeners = [Listener(site) for _ in range(10)]
        rating = pool.map(rate_all, listeners)
        assert all(some.acquire(timeout=60) for _ in range(10))
        process.kill()
        list(rating)
    with serving(folder, int(site.strip("/").rpartition(":")[2])) as (process, _):
        for listener in listeners:
            assert listener.json("GET", "api/state")["done"] - confirmed[listener] in (0, 1)
            rate_all(listener)
        process.terminate()
        process.wait(60)
    assert [row["score"] for row in stored(folder)] == SCORES["scores"] * 50


def test_a_test_that_is_rebuilt_is_served_anew(site, folder, built, faults, listen):
    listener = Listener(site)
    trial = listener.trial
    listen("build", built.parent / "speech", "-o", folder, "--clips", 1, "-m", "none", "-c", "lowpass-2", "--force")
    status, _, text = listener.ask("PUT", trial, SCORES)
    assert (status, b"replaced this test. Reload" in text) == (410, True)
    listener.ask("GET", "")
    assert listener.json("POST", "api/start", {})["total"] == 4
    listener.json("PUT", listener.trial, {"scores": [1, 2, 3, 4]})
    assert (len(stored(folder)), ["was rebuilt" in fault for fault in faults]) == (4, [True])


def test_a_fault_is_told_to_the_organiser_and_not_to_the_listener(site, folder, faults):
    listener = Listener(site)
    (folder / read_design(folder).items[0].files["reference"]).unlink()
    status, _, text = listener.ask("GET", f"{listener.trial}/sounds/0")
    assert (status, b".wav" in text, ".wav" in faults[0]) == (503, False, True)


def test_serve_names_what_stops_it(listen, folder, tmp_path):
    assert "lilac listen build" in listen("serve", tmp_path, status=1).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "change --port" in listen("serve", folder, "--port", taken.getsockname()[1], status=1).err
    simulate(folder, lambda item, condition: 50)
    design = read_design(folder)
    (folder / "key.json").write_text(design.model_copy(update={"id": "00"}).model_dump_json())
    assert "another build" in listen("serve", folder, status=1).err
    (folder / design.items[1].files["compact"]).unlink()
    assert "is missing" in listen("serve", folder, status=1).err
