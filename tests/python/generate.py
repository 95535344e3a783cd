"""Seeded random points, filters and requests, from small domains so that they often meet."""

import random
import uuid
from typing import Any

from qdrant_client import models as m

WORDS = "red green blue fox owl yak log tree merge graph quorum ring".split()  # noqa: SIM905
PATHS = ["n", "x", "tag", "tags", "flag", "when", "body", "a", "a.b", "items[].k", "items[0].v"]
SELECTED = [*PATHS, "items", "items[]", "a.c", "missing"]
DIMENSIONS = 6


def lenders(stage: m.Prefetch) -> list[Any]:
    """The ids by which a prefetch, or one below it, searches."""
    near = getattr(stage.query, "nearest", [])
    own = [] if isinstance(near, list) else [near]
    return own + [id for below in stage.prefetch or [] for id in lenders(below)]


class Generator(random.Random):
    def __init__(self, seed: int, vector_names: list[str]) -> None:
        super().__init__(seed)
        self.vector_names = vector_names
        self.uuids = [uuid.UUID(int=self.getrandbits(128)) for _ in range(20)]

    def maybe(self, value: Any, chance: float = 0.5) -> Any:
        return value if self.random() < chance else None

    def some(self, items: list[Any], most: int) -> list[Any]:
        return self.sample(items, self.randint(1, min(most, len(items))))

    def point_id(self) -> int | str:
        if self.random() < 0.7:
            return self.choice([*range(40), 2**53 + 1, 2**64 - 1])
        one = self.choice(self.uuids)
        return self.choice([str(one), str(one).upper(), one.hex])

    def point_ids(self, most: int = 4) -> list[int | str]:
        return [self.point_id() for _ in range(self.randint(1, most))]

    def vector(self) -> list[float]:
        return [self.uniform(-2, 2) for _ in range(DIMENSIONS)]

    def vectors(self) -> Any:
        if self.vector_names == [""]:
            return self.vector()
        return {name: self.vector() for name in self.some(self.vector_names, 3)}

    def text(self, most: int) -> str:
        return " ".join(self.choices(WORDS, k=self.randint(1, most)))

    def date(self) -> str:
        return f"2024-0{self.randint(1, 9)}-1{self.randint(0, 9)}T0{self.randint(0, 9)}:30:00Z"

    def payload(self) -> dict[str, Any]:
        item = {"k": self.choice(WORDS[:4]), "v": self.randint(0, 5)}
        fields = {
            "n": self.randint(-3, 6),
            "x": self.random(),
            "tag": self.choice([*WORDS[:4], None]),
            "tags": self.choices(WORDS[:5], k=self.randint(0, 3)),
            "flag": self.random() < 0.5,
            "when": self.date(),
            "body": self.text(9).capitalize() + ".",
            "a": {"b": self.randint(0, 4), "c": [1, {"d": "é"}]},
            "items": [item, {"k": self.choice(WORDS[:4])}][: self.randint(0, 2)],
        }
        return {name: value for name, value in fields.items() if self.random() < 0.75}

    def condition(self, depth: int) -> Any:
        def match(key: str, how: Any) -> m.FieldCondition:
            return m.FieldCondition(key=key, match=how)

        words, number = self.choice(["tag", "tags", "items[].k"]), self.choice(["n", "a.b"])
        field = m.PayloadField(key=self.choice(PATHS))
        inner = [match("k", m.MatchValue(value=self.choice(WORDS[:4])))]
        inner.append(m.FieldCondition(key="v", range=m.Range(gte=self.randint(0, 3))))
        conditions = [
            lambda: match(words, m.MatchValue(value=self.choice(WORDS[:5]))),
            lambda: match(words, m.MatchAny(any=self.some(WORDS[:5], 3))),
            lambda: match(words, m.MatchExcept(**{"except": self.some(WORDS[:5], 2)})),
            lambda: match(number, m.MatchValue(value=self.randint(0, 4))),
            lambda: match("flag", m.MatchValue(value=self.random() < 0.5)),
            lambda: match("body", m.MatchText(text=self.text(2))),
            lambda: match("body", m.MatchTextAny(text_any=self.text(2))),
            lambda: m.FieldCondition(key=number, range=m.Range(gt=self.randint(-2, 2), lte=4)),
            lambda: m.FieldCondition(key="x", range=m.Range(lt=self.random())),
            lambda: m.FieldCondition(key="when", range=m.DatetimeRange(gte=self.date())),
            lambda: m.FieldCondition(
                key="tags", values_count=m.ValuesCount(gte=self.randint(1, 3))
            ),
            lambda: m.IsEmptyCondition(is_empty=field),
            lambda: m.IsNullCondition(is_null=field),
            lambda: m.HasIdCondition(has_id=self.point_ids(20)),
            lambda: m.HasVectorCondition(has_vector=self.choice(self.vector_names)),
            lambda: m.NestedCondition(nested=m.Nested(key="items", filter=m.Filter(must=inner))),
        ]
        if depth and self.random() < 0.2:
            return self.filter(depth - 1)
        return self.choice(conditions)()

    def filter(self, depth: int = 2) -> m.Filter:
        def conditions(count: int) -> list[Any]:
            return [self.condition(depth) for _ in range(count)]

        clauses = {
            "must": lambda: conditions(1),
            "must_not": lambda: conditions(1),
            "should": lambda: conditions(3),
            "min_should": lambda: m.MinShould(conditions=conditions(4), min_count=2),
        }
        return m.Filter(**{name: clauses[name]() for name in self.some(list(clauses), 2)})

    def with_payload(self) -> Any:
        paths = self.some(SELECTED, 4)
        including = m.PayloadSelectorInclude(include=paths)
        return self.choice([True, False, paths, including, m.PayloadSelectorExclude(exclude=paths)])

    def with_vectors(self) -> Any:
        return self.choice([True, False, self.some(self.vector_names, 2)])

    def upsert(self, most: int = 8) -> m.UpsertOperation:
        ids = self.point_ids(most)
        if self.random() < 0.6:
            points = [
                m.PointStruct(id=i, vector=self.vectors(), payload=self.payload()) for i in ids
            ]
            return m.UpsertOperation(upsert=m.PointsList(points=points))
        columns = {name: [self.vector() for _ in ids] for name in self.vector_names}
        payloads = self.maybe([self.payload() for _ in ids], 0.9)
        batch = m.Batch(ids=ids, vectors=columns.get("", columns), payloads=payloads)
        return m.UpsertOperation(upsert=m.PointsBatch(batch=batch))

    def operation(self) -> Any:
        if self.random() < 0.7:
            chosen: dict[str, Any] = {"points": self.point_ids()}
            selector: Any = m.PointIdsList(**chosen)
        else:
            chosen = {"filter": m.Filter(must=[self.condition(0), self.filter()])}
            selector = m.FilterSelector(**chosen)
        # One payload goes to many points, which would then tie in an order by `x`.
        payload = {name: value for name, value in self.payload().items() if name != "x"}
        key = self.maybe(self.choice(["a", "a.e", "items[]", "new.inner"]))
        vectors = [m.PointVectors(id=i, vector=self.vectors()) for i in self.point_ids(3)]
        keys, names = self.some(SELECTED, 2), self.some(self.vector_names, 1)
        operations = [
            *(self.upsert() for _ in range(3)),
            m.DeleteOperation(delete=selector),
            m.SetPayloadOperation(set_payload=m.SetPayload(payload=payload, key=key, **chosen)),
            m.OverwritePayloadOperation(overwrite_payload=m.SetPayload(payload=payload, **chosen)),
            m.DeletePayloadOperation(delete_payload=m.DeletePayload(keys=keys, **chosen)),
            m.ClearPayloadOperation(clear_payload=selector),
            m.UpdateVectorsOperation(update_vectors=m.UpdateVectors(points=vectors)),
            m.DeleteVectorsOperation(delete_vectors=m.DeleteVectors(vector=names, **chosen)),
        ]
        return self.choice(operations)

    def stage(self, depth: int) -> dict[str, Any]:
        """The fields that a query and a prefetch share."""
        # Under `must`, as Qdrant pools the `should` clauses of a query and its prefetches.
        stage = {"filter": self.maybe(m.Filter(must=[self.filter()])), "limit": self.randint(1, 15)}
        below = [m.Prefetch(**self.stage(depth - 1)) for _ in range(2)] if depth else None
        if below and self.random() < 0.7:
            rrf = m.Rrf(k=self.maybe(self.randint(1, 60)), weights=self.maybe([1.0, 2.5]))
            query = self.choice([m.FusionQuery(fusion=m.Fusion.RRF), m.RrfQuery(rrf=rrf)])
            threshold = self.maybe(self.uniform(0, 0.4), 0.2)
            return stage | {"prefetch": below, "query": query, "score_threshold": threshold}
        near = self.point_id() if self.random() < 0.25 else self.vector()
        mmr = m.Mmr(diversity=self.random(), candidates_limit=self.maybe(20))
        return stage | {
            "prefetch": below,
            "query": m.NearestQuery(nearest=near, mmr=self.maybe(mmr, 0.2)),
            "using": self.choice(self.vector_names) or None,
            "params": m.SearchParams(exact=True),
            "score_threshold": self.maybe(self.uniform(-1, 4), 0.2),
        }

    def query(self) -> m.QueryRequest:
        stage = self.stage(self.choice([0, 0, 1, 1, 2]))
        if self.random() < 0.15:
            unscored = self.choice([None, m.OrderByQuery(order_by=self.order_by())])
            stage = {"query": unscored, "filter": stage["filter"], "limit": stage["limit"]}
        # Qdrant's server keeps a point that lends its vector out of every stage, and its local mode
        # only out of that one.
        if lent := [id for below in stage.get("prefetch") or [] for id in lenders(below)]:
            others = m.Filter(must_not=[m.HasIdCondition(has_id=lent)])
            stage["filter"] = m.Filter(must=[others, *filter(None, [stage["filter"]])])
        shown = {"with_payload": self.with_payload(), "with_vector": self.with_vectors()}
        return m.QueryRequest(offset=self.maybe(self.randint(0, 3)), **stage, **shown)

    def order_by(self) -> m.OrderBy:
        direction = self.choice([None, *m.Direction])
        return m.OrderBy(key="x", direction=direction, start_from=self.maybe(self.random()))
