import os
import shutil
import threading
from pathlib import Path

import pytest
import soundfile

from lilac_codec.cli import main
from lilac_codec.listening import server

TOYS = Path(__file__).parents[1] / "evaluation" / "toy_codecs.py"


@pytest.fixture(scope="session")
def built(tmp_path_factory, speech):
    """A test of two clips and two codecs: five trials of five sounds. Nobody may write to it."""
    folder = tmp_path_factory.mktemp("listening")
    (folder / "speech").mkdir()
    for index in range(5):
        soundfile.write(folder / "speech" / f"clip{index}.wav", speech[30000 * index :][:36000] / (index + 1), 24000)
    options = ["--out", str(folder / "test"), "--clips", "2", "--codec", f"coarse={TOYS}:Coarse"]
    assert main(["listen", "build", str(folder / "speech"), *options]) == 0
    return folder / "test"


@pytest.fixture
def folder(built, tmp_path):
    return shutil.copytree(built, tmp_path / "a test #1?" if os.name == "posix" else tmp_path / "test")


@pytest.fixture
def faults():
    return []


@pytest.fixture
def site(folder, faults):
    """The address at which this process serves `folder`."""
    import uvicorn

    running = uvicorn.Server(
        uvicorn.Config(server.create_app(folder, faults.append), log_level="warning", lifespan="off", ws="none")
    )
    with server.listen("127.0.0.1", 0) as connection:
        thread = threading.Thread(target=running.run, args=([connection],))
        thread.start()
        yield f"http://127.0.0.1:{connection.getsockname()[1]}/"
        running.should_exit = running.force_exit = True
        thread.join()


@pytest.fixture
def listen(capsys):
    """Runs `lilac listen`, requires its exit status, and gives what it printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        result = main(["listen", *map(str, arguments)])
        printed = capsys.readouterr()
        assert result == status, printed.err
        return printed

    return run
