import os
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

WEB = Path(__file__).parents[2] / "web"


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def date_time_string(self, timestamp=None):
        """No Last-Modified that a browser can use: it counts whole seconds, and a test may rebuild within one."""
        return ""


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Builds the demo with these options of `build.js` into a folder of a plain file server, and gives its address."""
    if not (shutil.which("node") and (WEB / "node_modules").is_dir()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Node.js, and `npm ci` in web/")
    root = tmp_path_factory.mktemp("sites")

    def run(name, *options):
        subprocess.run(["node", WEB / "build.js", "--out", root / name, *options], check=True)
        return f"http://127.0.0.1:{server.server_port}/{name}/"

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=root)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield run
        server.shutdown()


@pytest.fixture(scope="session")
def site(build):
    return build("demo")


@pytest.fixture(scope="module")
def visit(browser):
    """Opens a page. At the end, no script may have failed, and the page may only have fetched its own site's files."""
    contexts, errors, strangers = [], [], []

    def open_page(site, path="", **device):
        def watch(request):
            if request.method != "GET" or "?" in request.url or not request.url.startswith((site, "blob:")):
                strangers.append(request.url)

        contexts.append(context := browser.new_context(**device))
        context.on("request", watch)
        context.on("weberror", lambda error: errors.append(error.error))
        page = context.new_page()
        page.goto(site + path)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert (errors, strangers) == ([], [])
