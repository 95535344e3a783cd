"""A node as its operator meets it: limits, signals, logs, metrics, alerts and the image's probe."""

import json
import re
import resource
import select
import shutil
import signal
import socket
import ssl
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
from conftest import BINARY, ENVIRONMENT, PATIENCE

OPS = Path(__file__).parents[2] / "ops"
LOOPBACK = ("--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not on PATH")


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"still waiting until {what}"
        time.sleep(0.02)


class Node:
    """A `serve` at the default log level, whose log is kept. `prefix` is what runs it."""

    def __init__(
        self, stack: ExitStack, data: Path, *flags: str, prefix: Sequence[str] = ()
    ) -> None:
        self.data, self.log = data, data.with_suffix(".log")
        command = [*prefix, BINARY, "serve", "--stop-with-stdin", "--data", str(data), *flags]
        pipe = subprocess.PIPE
        with self.log.open("w") as log:
            process = subprocess.Popen(
                command, env=ENVIRONMENT, stdin=pipe, stdout=pipe, stderr=log
            )
        self.process = stack.enter_context(process)
        stack.callback(process.kill)
        assert select.select([process.stdout], [], [], PATIENCE)[0], "the node did not start"
        line = process.stdout.readline().decode()
        assert line.startswith("ready"), self.log.read_text()
        fields = dict(field.split("=", 1) for field in line.split()[1:])
        self.addr, self.http, self.name = fields["addr"], fields["http"], fields["name"]
        token = data / "admin.token"
        self.token = token.read_text().strip() if token.exists() else ""

    def start_peer(self, stack: ExitStack, name: str, *flags: str) -> "Node":
        joining = ("--seed", self.addr, "--cluster-key", str(self.data / "cluster.key"))
        peer = Node(stack, self.data.with_name(name), "--name", name, *joining, *flags)
        peer.token = self.token
        return peer

    def run(self, *args: str) -> str:
        command = [BINARY, *args, "--addr", self.addr, "--token", self.token]
        return subprocess.check_output(command, env=ENVIRONMENT, text=True, timeout=PATIENCE)

    def scrape(self) -> str:
        url, headers = f"http://{self.http}/metrics", {"api-key": self.token}
        return httpx.get(url, headers=headers, timeout=PATIENCE).text

    def connect(self) -> socket.socket:
        host, port = self.http.rsplit(":", 1)
        return socket.create_connection((host, int(port)), timeout=PATIENCE)

    def logs(self, words: str, times: int = 1) -> None:
        def has_logged() -> bool:
            assert self.process.poll() is None, "the node has died"
            return self.log.read_text().count(words) >= times

        eventually(f"the log has {words!r}", has_logged)


@pytest.fixture
def stack() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


def issue_certificate(directory: Path, name: str) -> tuple[Path, Path]:
    cert, key = directory / f"{name}.crt", directory / f"{name}.key"
    command = [
        "openssl",
        "req",
        "-x509",
        "-nodes",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
    ]
    command += ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def probe_over_tls(node: Node, cert: Path) -> None:
    trust = ssl.create_default_context(cafile=cert)
    assert httpx.get(f"https://{node.http}/healthz", verify=trust, timeout=5).text == "ok\n"


def test_unfinished_handshakes_give_way_to_a_probe(stack: ExitStack, tmp_path: Path) -> None:
    cert, key = issue_certificate(tmp_path, "http")
    node = Node(stack, tmp_path / "a", *LOOPBACK, f"--http-cert={cert}", f"--http-key={key}")
    for _ in range(600):
        stack.enter_context(node.connect()).sendall(b"\x16\x03\x01")
    probe_over_tls(node, cert)


def test_serve_raises_its_open_file_limit(stack: ExitStack, tmp_path: Path) -> None:
    node = Node(stack, tmp_path / "a", *LOOPBACK, prefix=["prlimit", "--nofile=256:2048"])
    assert resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE) == (2048, 2048)
    assert node.log.read_text() == ""


def test_connections_leave_storage_its_descriptors(stack: ExitStack, tmp_path: Path) -> None:
    node = Node(stack, tmp_path / "a", *LOOPBACK, prefix=["prlimit", "--nofile=256"])
    head = f"PUT /kv/slow HTTP/1.1\r\napi-key: {node.token}\r\ncontent-length: 9\r\n\r\n"
    for _ in range(270):
        stack.enter_context(node.connect()).sendall(head.encode())
    node.run("put", "key", "value")
    node.run("storage", "compact", "--timeout", "5s")
    assert json.loads(node.run("storage", "status", "--json"))["failures"] == []
    assert httpx.get(f"http://{node.http}/readyz", timeout=5).text == "ok\n"
    assert "open-file limit is 256, so http-connections is 96" in node.log.read_text()


def test_a_hopeless_open_file_limit_is_refused(stack: ExitStack, tmp_path: Path) -> None:
    with pytest.raises(AssertionError, match="the open-file limit is 48"):
        Node(stack, tmp_path / "a", *LOOPBACK, prefix=["prlimit", "--nofile=48"])
    assert not (tmp_path / "a").exists()


def test_a_hangup_reloads_the_certificate(stack: ExitStack, tmp_path: Path) -> None:
    def configure(cert: Path, key: Path) -> None:
        config.write_text(f'http-cert = "{cert}"\nhttp-key = "{key}"\n')

    config, (cert, key) = tmp_path / "clewdb.toml", issue_certificate(tmp_path, "first")
    configure(cert, key)
    node = Node(stack, tmp_path / "a", *LOOPBACK, f"--config={config}")
    issue_certificate(tmp_path, "first")
    node.process.send_signal(signal.SIGHUP)
    node.logs("reloaded the HTTP certificate")
    probe_over_tls(node, cert)

    other_cert, other_key = issue_certificate(tmp_path, "second")
    configure(other_cert, key)
    node.process.send_signal(signal.SIGHUP)
    node.logs("http-key does not fit http-cert")
    probe_over_tls(node, cert)

    configure(other_cert, other_key)
    node.process.send_signal(signal.SIGHUP)
    node.logs("reloaded the HTTP certificate", times=2)
    probe_over_tls(node, other_cert)
    assert "restart" not in node.log.read_text()


def test_a_hangup_reloads_the_log_level(stack: ExitStack, tmp_path: Path) -> None:
    config = tmp_path / "clewdb.toml"
    config.write_text('log = "error"')
    node = Node(stack, tmp_path / "a", *LOOPBACK, f"--config={config}")
    flagged = Node(stack, tmp_path / "flagged", *LOOPBACK, f"--config={config}", "--log=warn")
    config.write_text('log = "info"\nmemory = "1GiB"')
    for one, level in [(node, "info"), (flagged, "warn")]:
        one.process.send_signal(signal.SIGHUP)
        one.logs(f"reloaded the log level, which is {level}")
        one.logs('need a restart settings={"memory"}')

    for times, text in enumerate(["log = ", 'log = "loud"', 'log = "error"\nmemry = 1'], 1):
        config.write_text(text)
        node.process.send_signal(signal.SIGHUP)
        node.logs("cannot reload the settings", times)
    node.start_peer(stack, "b", *LOOPBACK).process.kill()
    node.logs(" INFO ")


def test_a_node_says_when_it_loses_and_regains_its_ring(stack: ExitStack, tmp_path: Path) -> None:
    quick = (*LOOPBACK, "--probe-interval=100ms", "--suspicion-timeout=1s")
    node = Node(stack, tmp_path / "a", *quick)
    b, c = (node.start_peer(stack, name, *quick) for name in "bc")
    for name in "bc":
        node.run("cluster", "join", name, "--activate")
    for peer in (b, c):
        peer.process.send_signal(signal.SIGSTOP)
    node.logs("cannot reach its ring")
    c.process.send_signal(signal.SIGCONT)
    node.logs("reaches its ring again")
    lost = next(line for line in node.log.read_text().splitlines() if "cannot reach" in line)
    assert " WARN " in lost and '["b", "c"]' in lost


@needs_promtool
def test_a_scrape_after_a_restart_passes_promtool(stack: ExitStack, tmp_path: Path) -> None:
    node = Node(stack, tmp_path / "a", *LOOPBACK)
    node.run("collection", "create", "papers", "--dim", "2", "--text", "title")
    node.run("search", "papers", "tree", "--vector", "[1, 0]")
    httpx.get(f"http://{node.http}/collections/absent", headers={"api-key": node.token})
    node.run("actors", "kill", "storage/compactor")
    restarted = 'clewdb_actor_restarts_total{actor="storage/compactor"} 1'
    eventually("it restarts", lambda: restarted in node.scrape())
    subprocess.run(["promtool", "check", "metrics"], input=node.scrape(), text=True, check=True)


@needs_promtool
def test_the_alerts_fire_when_they_should() -> None:
    subprocess.run(["promtool", "test", "rules", OPS / "alerts.test.yml"], check=True)


def test_repair_is_expected_only_where_it_runs_on_a_ring(stack: ExitStack, tmp_path: Path) -> None:
    def expects(node: Node, value: int) -> bool:
        return f"\nclewdb_repair_expected {value}\n" in node.scrape()

    node = Node(stack, tmp_path / "a", *LOOPBACK)
    off = node.start_peer(stack, "b", *LOOPBACK, "--repair=false")
    unjoined = node.start_peer(stack, "c", *LOOPBACK)
    assert expects(node, 0)
    node.run("cluster", "join", "b", "--activate")
    eventually("it expects repair", lambda: expects(node, 1))
    assert expects(off, 0) and expects(unjoined, 0)


@pytest.mark.parametrize(
    ("host", "removal"),
    [
        ("::1", "ip addr del 127.0.0.1/8 dev lo"),
        ("127.0.0.1", "echo 1 > /proc/sys/net/ipv6/conf/lo/disable_ipv6"),
    ],
    ids=["ipv6", "ipv4"],
)
def test_the_image_is_probed_on_one_family_alone(
    stack: ExitStack, tmp_path: Path, host: str, removal: str
) -> None:
    """Runs the image's variables and health check in a network namespace of its own."""
    unshare = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("network namespaces cannot be made here")
    dockerfile = (OPS / "Dockerfile").read_text()
    env = ["env", *re.findall(r"^ENV (\S+)$", dockerfile, re.MULTILINE)]
    _, *check = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)$", dockerfile, re.MULTILINE)[1])
    prefix = [*unshare, "sh", "-ec", f'ip link set lo up; {removal}; exec "$@"', "sh", *env]
    node = Node(stack, tmp_path / "clewdb-data", "--http-behind-proxy", prefix=prefix)

    inside = [
        "nsenter",
        f"--target={node.process.pid}",
        "--user",
        "--net",
        "--preserve-credentials",
    ]
    fetch = f"exec 3<>/dev/tcp/{host}/7433; printf 'GET /readyz HTTP/1.0\\r\\n\\r\\n' >&3; cat <&3"
    assert subprocess.check_output([*inside, "bash", "-ec", fetch], timeout=30).endswith(b"ok\n")
    # Docker gives a health check 30 s.
    command = [*inside, *env, Path(BINARY).resolve(), *check]
    subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=30)
