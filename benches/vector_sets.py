"""The data sets of the vector suite, with their exact answers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from vector_engines import Floats, Ids, K

QUERIES = 1000


class VectorSet:
    """Cosine sets have vectors of unit length, so that every peer may use a dot product."""

    def __init__(self, metric: str, base: Floats, queries: Floats) -> None:
        self.metric, self.base = metric, base
        self.queries = queries[np.linspace(0, len(queries) - 1, QUERIES).astype(int)]
        halves = (base**2).sum(axis=1) / 2
        # Twice as many as needed, in case rounding has swapped some.
        nearest = [
            np.argpartition(halves - block @ base.T, 2 * K, axis=1)[:, : 2 * K].copy()
            for block in np.array_split(self.queries, 20)
        ]
        self.tenth = np.sort(self.distances(np.concatenate(nearest)), axis=1)[:, K - 1 : K]

    def distances(self, ids: Ids) -> Floats:
        offsets = self.base[ids].astype(np.float64) - self.queries[:, None]
        return np.asarray((offsets**2).sum(axis=2), dtype=np.float32)

    def recall(self, ids: Ids) -> float:
        """Equal vectors tie, so a hit counts if it is as near as the tenth nearest."""
        assert ids.shape == (len(self.queries), K), "a ranking is short"
        ids = np.sort(ids, axis=1)
        counts = (ids >= 0) & (np.diff(ids, axis=1, prepend=-1) > 0)
        return float((counts & (self.distances(ids) <= self.tenth)).mean())


def prepared(name: str, metric: str, directory: Path) -> VectorSet:
    base, queries = (np.load(directory / f"{name}-{part}.npy") for part in ("base", "queries"))
    return VectorSet(metric, base, queries)


def synthetic(_: Path) -> VectorSet:
    """A million points of 100 clusters in 16 dimensions, spread over 96 with a little noise."""
    random, count = np.random.default_rng(1), 1_000_000 + QUERIES
    latent = random.normal(size=(100, 16))[random.integers(100, size=count)]
    latent += random.normal(size=latent.shape)
    points = (latent @ random.normal(size=(16, 96))).astype(np.float32)
    points += random.standard_normal(points.shape, dtype=np.float32)
    return VectorSet("l2", points[QUERIES:], points[:QUERIES])


SETS: dict[str, Callable[[Path], VectorSet]] = {
    "fashion": partial(prepared, "fashion", "l2"),
    "wordnet": partial(prepared, "wordnet", "cosine"),
    "synthetic": synthetic,
}
