"""The cluster answers as qdrant-client's local mode does. Each request goes to a random node."""

import os
from collections import Counter
from typing import Any
from uuid import UUID

import pytest
from generate import DIMENSIONS, Generator
from pydantic import BaseModel
from qdrant_client import QdrantClient
from qdrant_client import models as m
from qdrant_client.http.exceptions import UnexpectedResponse

SEED = int(os.environ.get("CLEWDB_SEED", "1"))
STEPS = int(os.environ.get("CLEWDB_STEPS", "50"))
LAYOUTS = {
    "default": {"": m.Distance.COSINE},
    "named": {"c": m.Distance.COSINE, "e": m.Distance.EUCLID, "d": m.Distance.DOT},
}
INDEXES = {"n": "integer", "x": "float", "tags": "keyword", "when": "datetime", "flag": "bool"}
SCORED = m.TextIndexParams(type=m.TextIndexType.TEXT, scoring=True)
REFUSED = "refused"


def plain(value: Any, number: Any = float) -> Any:
    """Models as dictionaries, with each float passed through `number`."""
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude={"operation_id"})
    if isinstance(value, dict):
        return {name: plain(inner, number) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner, number) for inner in value]
    return number(value) if isinstance(value, float) else value


class Mirror:
    """Makes each call on both sides, and asserts that they agree."""

    def __init__(self, clients: list[QdrantClient], name: str, random: Generator) -> None:
        self.clients, self.name, self.random = clients, name, random
        self.local = QdrantClient(":memory:")
        self.outcomes: Counter[str] = Counter()

    def __call__(self, method: str, *args: Any, **kwargs: Any) -> Any:
        try:
            expected = getattr(self.local, method)(self.name, *args, **kwargs)
        except (KeyError, ValueError):
            expected = REFUSED
        try:
            actual = getattr(self.random.choice(self.clients), method)(self.name, *args, **kwargs)
        except UnexpectedResponse as error:
            if expected is not REFUSED or error.status_code not in (400, 404):
                raise
            actual = REFUSED
        close = plain(expected, lambda number: pytest.approx(number, abs=2e-5))
        assert plain(actual) == close, f"{method} {args} {kwargs}"
        self.outcomes[REFUSED if actual is REFUSED else "answered"] += 1
        return actual

    def update(self, operation: Any) -> None:
        """Sends an operation of a batch by its own route."""
        ((method, body),) = operation
        chosen = getattr(body, "filter", None) or getattr(body, "points", None)
        match method:
            case "upsert" | "update_vectors":
                self(method, chosen or body.batch)
            case "delete" | "clear_payload":
                self(method, body)
            case "set_payload":
                self(method, body.payload, chosen, key=body.key)
            case "overwrite_payload":
                self(method, body.payload, chosen)
            case "delete_payload":
                self(method, body.keys, chosen)
            case _:
                self(method, body.vector, chosen)


def start(clients: list[QdrantClient], name: str, layout: str) -> tuple[Mirror, Generator]:
    print(f"CLEWDB_SEED={SEED}")
    random = Generator(SEED, list(LAYOUTS[layout]))
    both = Mirror(clients, name, random)
    vectors = {n: m.VectorParams(size=DIMENSIONS, distance=d) for n, d in LAYOUTS[layout].items()}
    both("create_collection", vectors.get("", vectors))
    return both, random


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_operations_and_queries(clients: list[QdrantClient], name: str, layout: str) -> None:
    both, random = start(clients, name, layout)
    for _ in range(4):
        both.update(random.upsert(50))
    hits = 0
    for step in range(STEPS):
        if step == STEPS // 2:
            for field, kind in INDEXES.items():
                both("create_payload_index", field, kind)
        if random.random() < 0.2:
            both("batch_update_points", [random.operation() for _ in range(3)])
        else:
            both.update(random.operation())
        both("scroll", limit=100, with_vectors=True)

        shown = {"with_payload": random.with_payload(), "with_vectors": random.with_vectors()}
        both("count", random.filter())
        # Qdrant's server answers once for an id that is asked for twice, and local mode twice.
        asked = {id if isinstance(id, int) else UUID(id): id for id in random.point_ids(6)}
        both("retrieve", list(asked.values()), **shown)
        start_at = random.choice([{"offset": random.point_id()}, {"order_by": random.order_by()}])
        both("scroll", random.maybe(random.filter()), random.randint(1, 9), **start_at, **shown)
        answers = both("query_batch_points", [random.query() for _ in range(2)])
        hits += 0 if answers is REFUSED else sum(len(answer.points) for answer in answers)
        query = dict(random.query())
        renamed = {
            "filter": "query_filter",
            "params": "search_params",
            "with_vector": "with_vectors",
        }
        query = {renamed.get(key, key): value for key, value in query.items() if value is not None}
        both("query_points", **query)
    assert hits > STEPS, "the queries found too little to prove anything"
    assert 0 < both.outcomes[REFUSED] < both.outcomes["answered"] / 4


def test_text_and_hybrid_queries(clients: list[QdrantClient], name: str) -> None:
    both, random = start(clients, name, "default")
    # Ties break by id here and by age there, so the two orders are made the same.
    points = [
        m.PointStruct(id=i, vector=random.vector(), payload=random.payload()) for i in range(80)
    ]
    both("upsert", points[:40])
    both("create_payload_index", "body", SCORED)
    both("upsert", points[40:])
    for _ in range(STEPS // 4):
        both("delete", [random.randrange(80)])
        text = m.TextQuery(text=random.choice([str, lambda t: {"query": t}])(random.text(3)))
        shared = {"query_filter": random.maybe(random.filter()), "offset": random.randint(0, 2)}
        threshold = random.maybe(random.uniform(0, 2))
        both("query_points", text, using="body", score_threshold=threshold, **shared)
        by_text = m.Prefetch(query=text, using="body", limit=20)
        by_vector = m.Prefetch(query=random.vector(), params=m.SearchParams(exact=True))
        both("query_points", m.FusionQuery(fusion="rrf"), prefetch=[by_text, by_vector], **shared)
        both("query_points", text, using="body", prefetch=by_vector, **shared)
        both("query_points", random.vector(), prefetch=by_text, **shared)
    assert both.outcomes[REFUSED] == 0
    both("delete_payload_index", "body")
    assert both("query_points", m.TextQuery(text="fox"), using="body") is REFUSED
