"""Simulated listeners. Their ratings are for these tests alone."""

import io
import json
from urllib.error import HTTPError
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

import numpy as np
import soundfile

from lilac_codec.listening.design import read_design
from lilac_codec.listening.store import Store

QUALITY = {"reference": 95, "duplicate": 95, "anchor70": 70, "compact": 55, "coarse": 40, "anchor35": 20}


class Listener:
    """Speaks to the server as the page does, with cookies of its own."""

    def __init__(self, site, name=""):
        self.site, self.opener = site, build_opener(HTTPCookieProcessor(), ProxyHandler({}))
        self.ask("GET", "")
        if name is not None:
            self.json("POST", "api/start", {"name": name})

    def ask(self, method, path, body=None):
        data = None if body is None else json.dumps(body).encode()
        request = Request(self.site + path, data, {"Content-Type": "application/json"}, method=method)
        try:
            answer = self.opener.open(request, timeout=60)
        except HTTPError as error:
            answer = error
        with answer:
            return answer.status, dict(answer.headers), answer.read()

    def json(self, method, path, body=None):
        status, _, content = self.ask(method, path, body)
        assert status == 200, content
        return json.loads(content)

    @property
    def trial(self):
        """The path of the next trial, or None at the end."""
        trial = self.json("GET", "api/state")["trial"]
        return trial and f"api/trials/{trial['id']}"

    def hear(self, folder):
        """The next trial's item and conditions, known from the samples alone."""
        trial, items = self.trial, read_design(folder).items
        heard = [soundfile.read(io.BytesIO(self.ask("GET", f"{trial}/sounds/{n}")[2]))[0] for n in range(6)]

        def is_file(sound, file):
            return np.abs(sound - soundfile.read(folder / file)[0]).max() <= 2**-15

        (item,) = (item for item in items if is_file(heard[0], item.files["reference"]))
        return item, [next(name for name, file in item.files.items() if is_file(sound, file)) for sound in heard[1:]]


def stored(folder):
    return list(Store(folder, read_design(folder)).ratings())


def simulate(folder, score, name="", trials=None):
    """Enter one listener's ratings, each `score(item, condition)`."""
    design = read_design(folder)
    store, token = Store(folder, design), str(np.random.default_rng().random())
    store.create()
    store.enrol(token, name)
    # In the design's order: the store's is unseeded, and would deal a seeded listener's noise out anew in each run.
    scores = [{condition: int(score(item, condition)) for condition in item.files} for item in design.items]
    for trial in store.trials(token)[:trials]:
        store.rate(trial, [scores[trial.item][condition] for condition in trial.conditions], "", 30)
