"""The listeners' side of a test. The browser learns of a trial only a random id and how many sounds it has."""

from __future__ import annotations

import re
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import soundfile
import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import AfterValidator, BaseModel, Field

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.signals import wav_bytes
from lilac_codec.files.endpoints import Warn
from lilac_codec.listening.design import REFERENCE, Design, read_design
from lilac_codec.listening.store import Store, Trial

_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_MOST_BODY_BYTES = 32_000
_COOKIE = "listener-"  # and the test's id, as browsers share cookies between the ports of a host
_COOKIE_SECONDS = 90 * 24 * 3600

# Control characters, which act on terminals and stop readers of CSV, and halves of an emoji that a field's limit cut.
_NOT_TEXT = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_Typed = Annotated[str, AfterValidator(lambda text: _NOT_TEXT.sub("", text).strip())]


class _Start(BaseModel, strict=True, extra="forbid"):
    name: Annotated[_Typed, Field(max_length=100)] = ""


class _Ratings(BaseModel, strict=True, extra="forbid"):
    scores: list[Annotated[int, Field(ge=0, le=100)]]
    comment: Annotated[_Typed, Field(max_length=2000)] = ""
    seconds: Annotated[float, Field(ge=0, le=_COOKIE_SECONDS)] = 0


class _Leave(BaseModel, strict=True, extra="forbid"):
    trial: str | None = None  # the one that is given up


class _Served:
    """The test that a folder holds, which `lilac listen build --force` may replace at any time."""

    def __init__(self, folder: Path, warn: Warn) -> None:
        self._folder, self._warn, self._lock = folder, warn, threading.Lock()
        self._store = self._open(read_design(folder))

    def store(self) -> Store:
        with self._lock:
            if (design := read_design(self._folder)).id != self._store.design.id:
                self._store = self._open(design)
                self._warn(f"{self._folder}: was rebuilt; the new test is served, and its listeners start again")
            return self._store

    def _open(self, design: Design) -> Store:
        for file in (self._folder / name for item in design.items for name in item.files.values()):
            if not file.is_file():
                raise EvaluationError(f"{file}: is missing; copy the test's whole folder, or build it again")
        store = Store(self._folder, design)
        store.create()
        return store


def create_app(folder: Path, warn: Warn) -> FastAPI:
    """The test in `folder`. `warn` is told of faults on this side, of which listeners learn only that they wait."""
    served = _Served(folder, warn)
    page = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.suffix in _MEDIA_TYPES}
    app = FastAPI(openapi_url=None)
    _guard(app, warn)

    def session(request: Request) -> tuple[Store, str]:
        """The test, and the listener's token."""
        store = served.store()
        if re.fullmatch("[0-9a-f]{32}", token := request.cookies.get(_COOKIE + store.design.id, "")):
            return store, token
        if any(name.startswith(_COOKIE) for name in request.cookies):
            raise HTTPException(410, "The organiser has replaced this test. Reload the page to start the new one.")
        raise HTTPException(401, "This page needs a cookie to keep your place. Allow it, and reload the page.")

    def new_token(response: Response) -> Response:
        cookie = _COOKIE + served.store().design.id
        response.set_cookie(cookie, secrets.token_hex(16), _COOKIE_SECONDS, httponly=True, samesite="lax")
        return response

    def own(trials: list[Trial], trial_id: str) -> Trial:
        if trial := next((trial for trial in trials if trial.id == trial_id), None):
            return trial
        raise HTTPException(404, "That trial is not yours. Reload the page.")

    @app.get("/api/state")
    def state(request: Request) -> dict[str, Any]:
        store, token = session(request)
        trials = store.trials(token)
        done = sum(trial.scores is not None for trial in trials)
        current = {"id": trials[done].id, "sounds": len(trials[done].conditions)} if done < len(trials) else None
        listener = next(map(asdict, store.listeners(token)), None)
        return {"listener": listener, "done": done, "total": len(store.design.items), "trial": current}

    @app.post("/api/start")
    def start(request: Request, body: _Start) -> dict[str, Any]:
        store, token = session(request)
        store.enrol(token, body.name)
        return state(request)

    @app.post("/api/leave")
    def leave(request: Request, body: _Leave | None = None) -> Response:
        """Hand the browser to the next listener. A tab that is out of date must not end another's session."""
        if (trial := state(request)["trial"]) and trial["id"] != (body and body.trial):
            raise HTTPException(409, "A listener is at work in another tab of this browser. Reload the page.")
        return new_token(JSONResponse({}))

    @app.get("/api/trials/{trial_id}/sounds/{number}")
    def sound(request: Request, trial_id: str, number: int) -> Response:
        """Sound 0 is the open reference."""
        store, token = session(request)
        trial = own(store.trials(token), trial_id)
        if not 0 <= number <= len(trial.conditions):
            raise HTTPException(404, "There is no such sound.")
        file = store.design.items[trial.item].files[[REFERENCE, *trial.conditions][number]]
        return Response(_dithered(folder / file), media_type="audio/wav")

    @app.put("/api/trials/{trial_id}")
    def rate(request: Request, trial_id: str, body: _Ratings) -> dict[str, Any]:
        store, token = session(request)
        trials = store.trials(token)
        trial = own(trials, trial_id)
        if len(body.scores) != len(trial.conditions):
            raise HTTPException(422, f"Give {len(trial.conditions)} ratings.")
        if any(earlier.scores is None for earlier in trials[: trials.index(trial)]):
            raise HTTPException(409, "An earlier trial comes first.")
        if not store.rate(trial, body.scores, body.comment, body.seconds):
            raise HTTPException(409, "That trial had been rated already, perhaps in another tab. Those ratings stand.")
        return state(request)

    @app.get("/")
    def index(request: Request) -> Response:
        # The token comes with the page, so a start whose answer is lost can be repeated without a second listener.
        response = page_file("index.html")
        try:
            session(request)
        except HTTPException:
            return new_token(response)
        return response

    @app.get("/page/{name}")
    def page_file(name: str) -> Response:
        if name not in page:
            raise HTTPException(404)
        return Response(page[name], media_type=_MEDIA_TYPES[Path(name).suffix])

    return app


def _guard(app: FastAPI, warn: Warn) -> None:
    """Limits on what comes in, and answers that never repeat it or name a file."""

    @app.middleware("http")
    async def limit(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        if "transfer-encoding" in request.headers or int(request.headers.get("content-length", 0)) > _MOST_BODY_BYTES:
            return JSONResponse({"detail": f"State the length, of {_MOST_BODY_BYTES} bytes at most."}, 413, _HEADERS)
        try:
            response = await answer(request)
        except (EvaluationError, OSError, soundfile.SoundFileError) as error:
            warn(str(error))
            response = JSONResponse({"detail": "The server has a fault. Please tell the organiser."}, 503)
        response.headers.update(_HEADERS)
        return response

    @app.exception_handler(RequestValidationError)
    def invalid(request: Request, error: RequestValidationError) -> Response:
        return JSONResponse({"detail": f"That cannot be saved: {error.errors()[0]['msg']}."}, 422)


def _dithered(path: Path) -> bytes:
    """With fresh noise in the last bit, so that the hidden reference's bytes do not match the open one's."""
    audio, rate = soundfile.read(path, dtype="float32")
    return wav_bytes(audio + (np.random.default_rng().random(len(audio), np.float32) - 0.5) / 2**14, rate)


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise EvaluationError(f"cannot serve on {host}, port {port} ({error}); change --port or --host") from error


def serve(app: FastAPI, connection: socket.socket) -> None:
    """Until Ctrl-C or SIGTERM."""
    config = uvicorn.Config(app, log_level="warning", lifespan="off", ws="none", timeout_graceful_shutdown=5)
    uvicorn.Server(config).run([connection])
