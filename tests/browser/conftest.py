"""A real node with some data, and a headless Chromium page on its console.

CLEWDB_BIN names the binary, and CHROMIUM the browser if it is not `chromium` on the PATH.
"""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[2]
BINARY = os.environ.get("CLEWDB_BIN", ROOT / "target/debug/node")
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("CLEWDB_")}
PATIENCE_MS = 60_000

expect.set_options(timeout=PATIENCE_MS)


@dataclass
class Node:
    addr: str
    http: str
    token: str
    scratch: Path

    def run(self, *args):
        environment = ENVIRONMENT | {"CLEWDB_ADDR": self.addr, "CLEWDB_TOKEN": self.token}
        command = [BINARY, *args]
        return subprocess.check_output(command, env=environment, text=True, timeout=60)

    def load(self, command, rows, *flags):
        file = self.scratch / "rows.jsonl"
        file.write_text("".join(json.dumps(row) + "\n" for row in rows))
        self.run(*command, file, *flags)


@pytest.fixture(scope="session")
def node(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("console")
    command = [BINARY, "serve", "--stop-with-stdin", "--name", "a", "--data", scratch / "a"]
    command += ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes) as process:
        ready = dict(word.split("=", 1) for word in process.stdout.readline().split()[1:])
        token = (scratch / "a/admin.token").read_text().strip()
        yield Node(ready["addr"], ready["http"], token, scratch)


@pytest.fixture(scope="session")
def browser():
    chromium = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    assert chromium, "install chromium, or name it in CHROMIUM"
    flags = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def page(browser, node):
    """Fails its test on a script error, a breach of the policy or a request to anywhere else."""
    page, faults, origin = browser.new_page(), [], f"http://{node.http}/"
    page.set_default_timeout(PATIENCE_MS)
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
    page.on("console", lambda entry: "Security Policy" in entry.text and faults.append(entry.text))
    page.goto(origin + "console")
    yield page
    page.close()
    assert faults == []
