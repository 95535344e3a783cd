"""A three-node cluster of the binary in CLEWDB_BIN, on loopback, shared by all the tests."""

import os
import select
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import pytest
from qdrant_client import QdrantClient

PATIENCE = 60
BINARY = os.environ.get("CLEWDB_BIN", str(Path(__file__).parents[2] / "target/debug/node"))
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("CLEWDB_")}


@dataclass
class Cluster:
    addr: str
    urls: list[str]
    token: str

    def run(self, *args: str) -> str:
        """Runs a command of the command line, and returns its output."""
        command = [BINARY, *args, "--addr", self.addr]
        env = ENVIRONMENT | {"CLEWDB_TOKEN": self.token}
        return subprocess.check_output(command, env=env, text=True, timeout=PATIENCE)

    def client(self, node: int = 0, token: str | None = None) -> QdrantClient:
        return QdrantClient(url=self.urls[node], api_key=token or self.token, timeout=PATIENCE)


def serve(stack: ExitStack, data: Path, *flags: str) -> dict[str, str]:
    """Starts a node that stops with `stack`, and returns the fields of its ready line."""
    command = [BINARY, "serve", "--stop-with-stdin", "--name", data.name, "--data", str(data)]
    command += ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", *flags]
    env = ENVIRONMENT | {"CLEWDB_LOG": "error"}
    pipe = subprocess.PIPE
    node = stack.enter_context(subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe))
    stack.callback(node.kill)
    assert select.select([node.stdout], [], [], PATIENCE)[0], "the node did not start"
    ready, *fields = node.stdout.readline().decode().split()
    assert ready == "ready"
    return dict(field.split("=", 1) for field in fields)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    root = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        first = serve(stack, root / "a")
        joining = ["--seed", first["addr"], "--cluster-key", str(root / "a/cluster.key")]
        nodes = [first, serve(stack, root / "b", *joining), serve(stack, root / "c", *joining)]
        token = (root / "a/admin.token").read_text().strip()
        cluster = Cluster(first["addr"], [f"http://{node['http']}" for node in nodes], token)
        for name in "bc":
            cluster.run("cluster", "join", name, "--activate")
        yield cluster


@pytest.fixture(scope="session")
def clients(cluster: Cluster) -> Iterator[list[QdrantClient]]:
    """One client for each node."""
    with ExitStack() as stack:
        yield [stack.enter_context(closing(cluster.client(node))) for node in range(3)]


@pytest.fixture
def client(clients: list[QdrantClient]) -> QdrantClient:
    return clients[0]


@pytest.fixture
def name(client: QdrantClient) -> Iterator[str]:
    """A name for a collection, which is deleted after the test."""
    name = f"test-{uuid.uuid4().hex[:8]}"
    yield name
    client.delete_collection(name)
