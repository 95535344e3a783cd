"""ClewDB and its peers behind one interface.

The libraries take all queries in one call, so they pay nothing for Python. Qdrant has one call a
query, with its requests made beforehand. Only ClewDB and Qdrant store what they index.
"""

import json
import os
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

K = 10
M = 16
EF_CONSTRUCTION = 200
BUILD_THREADS = 2
OURS = "ClewDB"

Floats = npt.NDArray[np.float32]
Ids = npt.NDArray[np.int64]
T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    outcome = work()
    return time.perf_counter() - began, outcome


class Engine(ABC):
    def __init__(self, metric: str, dim: int, directory: Path) -> None:
        self.metric, self.dim, self.directory = metric, dim, directory
        self.index: Any = None

    @abstractmethod
    def build(self, base: Floats) -> float:
        """Indexes the rows under their numbers, and gives the seconds that it took."""

    @abstractmethod
    def search(self, queries: Floats, ef: int) -> tuple[float, Ids]:
        """The seconds that all queries took, and each one's hits."""

    def close(self) -> None:
        self.index = None


class ClewDB(Engine):
    """An embedded node in the program that CLEWDB_PEERS names, with its default quantization."""

    heap_bytes = 0.0

    def order(self, rows: Floats, order: Callable[[str], object]) -> tuple[float, Ids]:
        file = self.directory / "rows.f32"
        rows.astype("<f4").tofile(file)
        print(json.dumps(order(str(file))), file=self.index.stdin, flush=True)
        reply = json.loads(self.index.stdout.readline())
        file.unlink()
        self.heap_bytes = reply["heap"]
        return reply["seconds"], np.array(reply["ids"], dtype=np.int64)

    def build(self, base: Floats) -> float:
        command = [os.environ["CLEWDB_PEERS"], "vector-worker", str(self.directory / "data")]
        command += [str(self.dim), self.metric, "sq8"]
        pipe = subprocess.PIPE
        self.index = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        return self.order(base, lambda file: {"load": file})[0]

    def search(self, queries: Floats, ef: int) -> tuple[float, Ids]:
        return self.order(queries, lambda file: {"search": {"queries": file, "ef": ef}})

    def restart(self, queries: Floats) -> float:
        return self.order(queries, lambda file: {"restart": file})[0]

    def close(self) -> None:
        if self.index:
            self.index.kill()
            self.index.wait()


class Hnswlib(Engine):
    def build(self, base: Floats) -> float:
        import hnswlib

        self.index = hnswlib.Index("l2" if self.metric == "l2" else "ip", self.dim)
        self.index.init_index(len(base), M, EF_CONSTRUCTION)
        return timed(lambda: self.index.add_items(base, num_threads=BUILD_THREADS))[0]

    def search(self, queries: Floats, ef: int) -> tuple[float, Ids]:
        self.index.set_ef(ef)
        seconds, (ids, _) = timed(lambda: self.index.knn_query(queries, K, num_threads=1))
        return seconds, ids.astype(np.int64)


class FaissFlat(Engine):
    def graph(self, faiss: Any, metric: int) -> tuple[Any, Any]:
        """The graph, and the index to call."""
        graph = faiss.IndexHNSWFlat(self.dim, M, metric)
        return graph, graph

    def widen(self, ef: int) -> None:
        self.hnsw.hnsw.efSearch = ef

    def build(self, base: Floats) -> float:
        import faiss

        faiss.omp_set_num_threads(BUILD_THREADS)
        metric = faiss.METRIC_L2 if self.metric == "l2" else faiss.METRIC_INNER_PRODUCT
        self.hnsw, self.index = self.graph(faiss, metric)
        self.hnsw.hnsw.efConstruction = EF_CONSTRUCTION
        return timed(lambda: (self.index.train(base), self.index.add(base)))[0]

    def search(self, queries: Floats, ef: int) -> tuple[float, Ids]:
        import faiss

        faiss.omp_set_num_threads(1)
        self.widen(ef)
        seconds, (_, ids) = timed(lambda: self.index.search(queries, K))
        return seconds, ids


class FaissSq8(FaissFlat):
    def graph(self, faiss: Any, metric: int) -> tuple[Any, Any]:
        graph = faiss.IndexHNSWSQ(self.dim, faiss.ScalarQuantizer.QT_8bit, M, metric)
        return graph, faiss.IndexRefineFlat(graph)

    def widen(self, ef: int) -> None:
        super().widen(ef)
        self.index.k_factor = min(ef / K, 1.5)


class Usearch(Engine):
    def build(self, base: Floats) -> float:
        from usearch.index import Index

        metric = "l2sq" if self.metric == "l2" else "ip"
        self.index = Index(
            ndim=self.dim,
            metric=metric,
            dtype="bf16",
            connectivity=M,
            expansion_add=EF_CONSTRUCTION,
        )
        return timed(lambda: self.index.add(np.arange(len(base)), base, threads=BUILD_THREADS))[0]

    def search(self, queries: Floats, ef: int) -> tuple[float, Ids]:
        self.index.expansion_search = ef
        seconds, matches = timed(lambda: self.index.search(queries, K, threads=1))
        return seconds, matches.keys.astype(np.int64)


class Qdrant(Engine):
    """One segment of int8 codes in memory, with rescoring. Making its points is not timed."""

    def build(self, base: Floats) -> float:
        import qdrant_edge as q

        distance = q.Distance.Euclid if self.metric == "l2" else q.Distance.Cosine
        config = q.EdgeConfig(
            vectors=q.EdgeVectorParams(self.dim, distance),
            hnsw_config=q.HnswIndexConfig(M, EF_CONSTRUCTION, 10, BUILD_THREADS),
            quantization_config=q.ScalarQuantizationConfig(q.ScalarType.Int8, always_ram=True),
            optimizers=q.EdgeOptimizersConfig(default_segment_number=1, max_segment_size=1 << 24),
            max_search_threads=1,
        )
        self.index, seconds = q.EdgeShard.create(str(self.directory), config), 0.0
        for first in range(0, len(base), 1000):
            rows = enumerate(base[first : first + 1000].tolist(), first)
            upsert = q.UpdateOperation.upsert_points([q.Point(*row) for row in rows])
            began = time.perf_counter()
            self.index.update(upsert)
            seconds += time.perf_counter() - began
        return seconds + timed(lambda: (self.index.optimize(), self.index.flush()))[0]

    def search(self, queries: Floats, ef: int) -> tuple[float, Ids]:
        import qdrant_edge as q

        rescore = q.QuantizationSearchParams(rescore=True, oversampling=min(ef / K, 1.5))
        params = q.SearchParams(hnsw_ef=ef, quantization=rescore)
        requests = [
            q.SearchRequest(q.Query.Nearest(it), K, params=params) for it in queries.tolist()
        ]
        seconds, rankings = timed(lambda: [self.index.search(request) for request in requests])
        return seconds, np.array([[hit.id for hit in hits] for hits in rankings], dtype=np.int64)

    def close(self) -> None:
        if self.index:
            self.index.close()


ENGINES: dict[str, type[Engine]] = {
    OURS: ClewDB,
    "hnswlib": Hnswlib,
    "FAISS flat": FaissFlat,
    "FAISS SQ8": FaissSq8,
    "usearch": Usearch,
    "Qdrant": Qdrant,
}
