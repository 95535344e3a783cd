"""Measure recall@10 and memory with default settings, through the command line of a real node.

Usage: recall.py BINARY DIRECTORY SET MODE [--churn] [--unindexed]

SET is fashion or wordnet, which datasets/prepare.py writes to DIRECTORY, or synthetic: 100,000
clustered vectors of 768 dimensions. NumPy gives the exact answers. The exit code is 1 if any recall
is below 0.95.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt

K = 10
QUERIES = 200
LEAST_RECALL = 0.95
CHURN_ROUNDS = 5
DRAWS = 10_000
SHARES = (0.5, 0.05, 0.005, 0.0005)

Floats = npt.NDArray[np.float32]
Integers = npt.NDArray[np.int64]
Mask = npt.NDArray[np.bool_]


@dataclass
class DataSet:
    metric: str
    base: Floats
    classes: Integers
    queries: Floats
    query_classes: Integers


def read_set(directory: Path, name: str) -> DataSet:
    def part(which: str) -> tuple[Floats, Integers]:
        lines = (directory / f"{name}-{which}.jsonl").read_text(encoding="utf-8").splitlines()
        classes = np.array([json.loads(line)["class"] for line in lines])
        return np.load(directory / f"{name}-{which}.npy"), classes

    queries, classes = part("queries")
    chosen = np.linspace(0, len(queries) - 1, QUERIES).astype(int)
    metric = "l2" if name == "fashion" else "cosine"
    return DataSet(metric, *part("base"), queries[chosen], classes[chosen])


def synthetic_set() -> DataSet:
    """Ten clusters in 24 dimensions, spread over 768 with a little noise."""
    random, count = np.random.default_rng(1), 100_000 + QUERIES
    classes = random.integers(10, size=count)
    latent = random.normal(size=(10, 24))[classes] + random.normal(size=(count, 24))
    points = (latent @ random.normal(size=(24, 768))).astype(np.float32)
    points += random.standard_normal(points.shape, dtype=np.float32)
    return DataSet(
        "cosine", points[QUERIES:], classes[QUERIES:], points[:QUERIES], classes[:QUERIES]
    )


@dataclass
class Node:
    binary: Path
    scratch: Path
    addr: str
    http: str
    token: str

    def run(self, *arguments: str | Path) -> str:
        environment = os.environ | {"CLEWDB_ADDR": self.addr, "CLEWDB_TOKEN": self.token}
        command = [self.binary, *arguments, "--timeout", "10m"]
        return subprocess.check_output(command, env=environment, text=True)

    def index_bytes(self) -> float:
        request = urllib.request.Request(f"{self.http}/metrics", headers={"api-key": self.token})
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            metrics = reply.read().decode()
        return float(re.findall(r"^clewdb_vector_index_bytes\S* (\S+)", metrics, re.MULTILINE)[0])


@contextlib.contextmanager
def serve(binary: Path) -> Iterator[Node]:
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "data")
        command: list[str | Path] = [binary, "serve", "--listen", "127.0.0.1:0", "--data", data]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                ready = dict(re.findall(r"(\w+)=(\S+)", next(process.stdout or iter([""]))))
                token = (data / "admin.token").read_text(encoding="utf-8").strip()
                yield Node(binary, Path(scratch), ready["addr"], f"http://{ready['http']}", token)
            finally:
                process.kill()


class Trial:
    """One collection, whose rows carry a random number to filter on and random halves to delete."""

    def __init__(self, node: Node, data: DataSet, mode: str) -> None:
        self.node, self.data, self.mode = node, data, mode
        random = np.random.default_rng(2)
        self.draws = random.integers(DRAWS, size=len(data.base))
        self.halves = random.integers(2, size=(CHURN_ROUNDS, len(data.base)))
        norms = np.linalg.norm(data.base, axis=1).astype(np.float64)
        products = data.queries.astype(np.float64) @ data.base.T.astype(np.float64)
        self.scores = 2 * products - norms**2 if data.metric == "l2" else products / norms

    def insert(self, rows: Integers) -> None:
        vectors, payloads = self.node.scratch / "rows.npy", self.node.scratch / "rows.jsonl"
        np.save(vectors, self.data.base[rows])
        with payloads.open("w", encoding="utf-8") as lines:
            for row in rows.tolist():
                fields: dict[str, object] = {
                    "id": row,
                    "class": int(self.data.classes[row]),
                    "draw": int(self.draws[row]),
                }
                fields["halves"] = np.flatnonzero(self.halves[:, row]).tolist()
                lines.write(json.dumps(fields) + "\n")
        schema = ("--metric", self.data.metric, "--quantization", self.mode)
        self.node.run("import", "c", payloads, "--vectors", vectors, *schema)

    def churn(self) -> None:
        for number, half in enumerate(self.halves):
            condition = json.dumps({"must": [{"key": "halves", "match": {"value": number}}]})
            self.node.run("collection", "delete", "c", "--filter", condition)
            left = json.loads(self.node.run("collection", "show", "c", "--json"))["documents"]
            assert left == len(half) - half.sum(), f"{left} documents are left"
            self.insert(np.flatnonzero(half))

    def found(self, queries: Integers, allowed: Mask, condition: object = None) -> int:
        """How many of the queries' true nearest neighbours among `allowed` the node returns."""
        file = self.node.scratch / "queries.npy"
        np.save(file, self.data.queries[queries])
        flags = ("--filter", json.dumps(condition)) if condition else ()
        run = self.node.run("search", "c", "--query-vectors", file, "--format", "trec", *flags)
        # Equal vectors tie, so a hit counts if it scores as well as the tenth best.
        tenth = np.partition(self.scores[queries][:, allowed], -K, axis=1)[:, -K]
        hits = {(int(line.split()[0]), int(line.split()[2])) for line in run.splitlines()}
        return sum(
            bool(allowed[row] and self.scores[queries[at], row] >= tenth[at]) for at, row in hits
        )

    def report(self, state: str) -> float:
        """Prints the recall under each filter, and returns the lowest."""
        everyone, data = np.arange(QUERIES), self.data
        found = {"all": self.found(everyone, self.draws >= 0)}
        for share in SHARES:
            below = round(share * DRAWS)
            condition = {"must": [{"key": "draw", "range": {"lt": below}}]}
            found[f"{share * 100:g}%"] = self.found(everyone, self.draws < below, condition)
        found["other classes"] = sum(
            self.found(
                np.flatnonzero(data.query_classes == own),
                data.classes != own,
                {"must_not": [{"key": "class", "match": {"value": own}}]},
            )
            for own in np.unique(data.query_classes).tolist()
        )
        recalls = " | ".join(f"{name} {count / (K * QUERIES):.3f}" for name, count in found.items())
        size = self.node.index_bytes() / len(data.base)
        print(f"{self.mode}, {state}: {size:.0f} bytes a vector | {recalls}", flush=True)
        return min(found.values()) / (K * QUERIES)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("directory", type=Path)
    parser.add_argument("set", choices=["fashion", "wordnet", "synthetic"])
    parser.add_argument("mode", choices=["none", "sq8", "pq"])
    parser.add_argument("--churn", action="store_true", help="then replace half of it, five times")
    parser.add_argument("--unindexed", action="store_true", help="filter without payload indexes")
    arguments = parser.parse_args()
    synthetic = arguments.set == "synthetic"
    data = synthetic_set() if synthetic else read_set(arguments.directory, arguments.set)

    with serve(arguments.binary.resolve()) as node:
        trial = Trial(node, data, arguments.mode)
        schema = ("--metric", data.metric, "--quantization", arguments.mode)
        node.run("collection", "create", "c", "--dim", str(data.base.shape[1]), *schema)
        for field in () if arguments.unindexed else ("draw", "class"):
            node.run("collection", "index", "c", field, "--kind", "integer")
        trial.insert(np.arange(len(data.base)))
        lowest = trial.report(f"{arguments.set}, fresh")
        if arguments.churn:
            trial.churn()
            lowest = min(lowest, trial.report(f"{arguments.set}, after churn"))
    return 0 if lowest >= LEAST_RECALL else 1


if __name__ == "__main__":
    sys.exit(main())
