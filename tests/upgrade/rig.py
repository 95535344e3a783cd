"""Node and client processes on loopback. Each ends with this program, however that ends."""

import json
import os
import select
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from builds import Build

PATIENCE = 120.0


class Failure(Exception):
    """A promise was broken, or a step could not be taken."""


def require(holds: object, complaint: str) -> None:
    if not holds:
        raise Failure(complaint)


def eventually(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        require(time.monotonic() < deadline, f"timed out waiting until {what}")
        time.sleep(0.2)


def environment(**variables: str) -> dict[str, str]:
    """The caller's own settings must not point a process at real data or a real cluster."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("CLEWDB_")}
    return kept | variables


class Process:
    """A child that answers in lines, logs to a file, and stops when its input closes."""

    def __init__(self, command: list[str | Path], log: Path, **variables: str) -> None:
        self.log = log
        with log.open("ab") as file:
            self.log_start = file.tell()
            self.child = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=file,
                env=environment(**variables),
                bufsize=0,
            )

    def line(self) -> str:
        """The next line of output, which is empty if the process has ended."""
        assert self.child.stdout
        is_ready = select.select([self.child.stdout], [], [], PATIENCE)[0]
        require(is_ready, f"{self.log.stem} is silent")
        line: bytes = self.child.stdout.readline()
        return line.decode()

    def logged(self) -> str:
        return self.log.read_bytes()[self.log_start :].decode(errors="replace").strip()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


class Node:
    """A data directory and an address, which one build after another serves."""

    build: Build
    process: Process

    def __init__(self, rig: "Rig", name: str, seed: "Node | None") -> None:
        self.rig, self.name, self.seed = rig, name, seed
        self.data, self.addr = rig.root / name, "127.0.0.1:0"

    def launch(self, build: Build) -> str:
        command: list[str | Path] = [build.node, "serve", "--stop-with-stdin", "--log", "info"]
        command += ["--name", self.name, "--data", self.data]
        command += ["--listen", self.addr, "--http", "off"]
        if self.seed:
            command += ["--seed", self.seed.addr, "--cluster-key", self.seed.data / "cluster.key"]
        self.build, self.process = build, self.rig.spawn(command, f"node-{self.name}")
        return self.process.line()

    def start(self, build: Build) -> "Node":
        ready = self.launch(build)
        require(ready, f"{build.version} did not start as {self.name}: {self.process.logged()}")
        self.addr = ready.split()[1].removeprefix("addr=")
        return self

    def refusal(self, build: Build) -> str:
        """The error with which `build` fails to start here."""
        require(not self.launch(build), f"{build.version} started as {self.name}")
        code = self.process.child.wait(PATIENCE)
        require(code == 1, f"{self.name} ended with {code}: {self.process.logged()}")
        return self.process.logged().splitlines()[-1]

    def stop(self) -> None:
        require(self.process.child.poll() is None, f"{self.name} had already ended")
        self.process.child.terminate()
        code = self.process.child.wait(PATIENCE)
        require(code == 0, f"{self.name} stopped with code {code}")

    def run(self, *arguments: str | Path, build: Build | None = None) -> str:
        """Runs a client command against this node, by default with the node's own binary."""
        build = build or self.build
        done = subprocess.run(
            [build.node, *arguments],
            env=environment(CLEWDB_ADDR=self.addr, CLEWDB_TOKEN=self.rig.token),
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        what = f"{build.version}'s `{' '.join(map(str, arguments))}` on {self.name}"
        require(done.returncode == 0, f"{what}: {done.stderr.strip()}")
        return done.stdout

    def status(self) -> Any:
        return json.loads(self.run("cluster", "status", "--json"))


class Client:
    """The program in client.rs. It sends its requests to one node, until that one fails."""

    def __init__(self, rig: "Rig", build: Build, node: Node) -> None:
        self.build, self.name = build, f"c{len(rig.clients)}"
        self.counts: Counter[str] = Counter()
        command: list[str | Path] = [build.client, self.name, node.addr]
        self.process = rig.spawn(command, f"client-{self.name}", CLEWDB_TOKEN=rig.token)
        rig.clients.append(self)

    def do(self, *commands: str) -> "Client":
        assert self.process.child.stdin
        for command in commands:
            try:
                self.process.child.stdin.write(f"{command}\n".encode())
                answer = self.process.line()
            except BrokenPipeError:
                answer = ""
            require(answer, f"{self.build.version} client {self.name}: {self.process.logged()}")
            self.counts = Counter(json.loads(answer))
        return self


class Rig:
    """The processes of one scenario, with their data and logs under `root`."""

    def __init__(self, root: Path, old: Build, new: Build) -> None:
        self.root, self.old, self.new = root, old, new
        self.token = ""
        self.members: list[Node] = []
        self.clients: list[Client] = []
        self.processes: list[Process] = []

    def spawn(self, command: list[str | Path], name: str, **variables: str) -> Process:
        self.processes.append(Process(command, self.root / f"{name}.log", **variables))
        return self.processes[-1]

    def add(self, name: str, build: Build) -> Node:
        """Founds the cluster, or grows it through its first node."""
        seed = self.members[0] if self.members else None
        node = Node(self, name, seed).start(build)
        if seed:
            seed.run("cluster", "join", name, "--activate")
        else:
            self.token = (node.data / "admin.token").read_text().strip()
        self.members.append(node)
        return node

    def settle(self) -> None:
        """Waits as the runbook does: until all see all alive, and no hints are pending."""

        def is_settled() -> bool:
            seen = [node for member in self.members for node in member.status()["nodes"]]
            owners = [node for node in seen if node["ring"] != "none"]
            return all(it["liveness"] == "alive" and not it["pending_hints"] for it in owners)

        eventually("every node is alive and has no hints", is_settled)

    def everyone(self, *commands: str) -> None:
        for client in self.clients:
            client.do(*commands)

    def close(self) -> None:
        for process in reversed(self.processes):
            process.kill()
