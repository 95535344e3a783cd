"""A feature that is missing, or input that is wrong, is refused by name and changes nothing."""

from collections.abc import Iterator
from typing import Any

import httpx
import pytest
from conftest import PATIENCE, Cluster

VECTOR = {"size": 2, "distance": "Cosine"}
POINT = {"id": 1, "vector": [1.0, 0.0], "payload": {"a": 1}}
SPARSE = {"indices": [1], "values": [0.5]}
NEAR = {"query": [1, 0]}
GEO = {"key": "at", "geo_radius": {"center": {"lat": 0, "lon": 0}, "radius": 1}}
CLEAR = {"clear_payload": {"points": [1]}}


def index(**params: Any) -> dict[str, Any]:
    return {"field_name": "t", "field_schema": {"type": "text"} | params}


def nested(levels: int) -> dict[str, Any]:
    return NEAR | {"prefetch": nested(levels - 1)} if levels else NEAR


REFUSALS = {
    "PUT new": [
        ({"sparse_vectors": {"s": {}}}, "sparse_vectors"),
        ({"vectors": VECTOR | {"multivector_config": {"comparator": "max_sim"}}}, "multivector"),
        ({"vectors": VECTOR | {"distance": "Manhattan"}}, "Manhattan"),
        ({"vectors": VECTOR | {"datatype": "uint8"}}, "uint8"),
        ({"vectors": VECTOR | {"size": 0}}, "dimension"),
        ({"vectors": {"size": 2}}, "distance"),
        ({"sharding_method": "custom"}, "sharding_method"),
        ({"strict_mode_config": {"enabled": True}}, "strict_mode_config"),
        ({"metadata": {"clewdb.import": 1}}, "reserved"),
        ({"vectors": VECTOR, "hnsw_config": {"ef_construct": 0}}, "ef_construct"),
        ({"vectors": VECTOR | {"hnsw_config": {"ef_construct": 0}}}, "ef_construct"),
        ({"hnsw_config": {"ef_construct": 0}}, "ef_construct"),
    ],
    "PATCH old": [
        ({"vectors": {"image": {"on_disk": True}}, "hnsw_config": {"m": 8}}, "image"),
        ({"hnsw_config": {"m": 8, "ef_construct": 0}}, "ef_construct"),
        ({"hnsw_config": {"m": 8}, "metadata": {"clewdb.import": 1}}, "reserved"),
        ({"vectors": {"": {"size": 3}}}, "size"),
        ({"vectors": {"": {"distance": "Dot"}}}, "distance"),
        ({"vectors": {"": {"datatype": "uint8"}}}, "datatype"),
        ({"quantization_config": {"binary": {}}}, "binary"),
    ],
    "PUT old/index": [
        ({"field_name": "at", "field_schema": "geo"}, "geo"),
        ({"field_name": "a[", "field_schema": "keyword"}, "a["),
        (index(tokenizer="prefix"), "tokenizer prefix"),
        (index(lowercase=False), "lowercase"),
        (index(min_token_len=2), "min_token_len"),
        (index(max_token_len=20), "max_token_len"),
        (index(ascii_folding=True), "ascii_folding"),
        (index(scoring=True, stopwords="english"), "stopwords"),
        (index(scoring=True, stopwords={"custom": ["a"]}), "custom"),
        (index(nested="items"), "nested"),
    ],
    "PUT old/points": [
        ({"points": [POINT | {"vector": {"": SPARSE}}]}, "sparse"),
        ({"points": [POINT | {"vector": [[1, 0]]}]}, "multivectors"),
        ({"points": [POINT | {"vector": {"text": "a", "model": "m"}}]}, "inference"),
        ({"points": [POINT | {"id": 2}, POINT | {"vector": [1]}]}, "expects 2"),
        ({"points": [POINT | {"vector": [0, 0]}]}, "all zero"),
        ({"points": [POINT | {"vector": [1e39, 0]}]}, "finite"),
        ({"points": [POINT | {"id": -1}]}, "points[0].id"),
        ({"points": [POINT], "update_filter": {}}, "update_filter"),
        ({"points": [POINT], "update_mode": "insert_only"}, "insert_only"),
        ({"points": [POINT], "shard_key": "eu"}, "shard_key"),
        ({"batch": {"ids": [2, 3], "vectors": [[1, 0]]}}, "2 ids and 1 vectors"),
        ({"points": []}, "Empty"),
    ],
    "POST old/points/delete": [
        ({}, "either"),
        ({"filter": None}, "either"),
        ({"filter": {"mustnot": []}}, "mustnot"),
        ({"points": [1], "filters": {}}, "filters"),
    ],
    "POST old/points/batch": [
        ({"operations": [CLEAR, {"delete_vectors": {"points": [1], "vector": ["v"]}}]}, '"v"'),
        ({"operations": [CLEAR, {"upsert": {"points": [POINT | {"vector": [1]}]}}]}, "operation 1"),
    ],
    "POST old/points/query": [
        *(({"query": {kind: {}}}, kind) for kind in ("recommend", "discover", "context")),
        ({"query": {"formula": "$score"}}, "formula"),
        ({"query": {"sample": "random"}}, "sample"),
        ({"query": SPARSE}, "sparse"),
        ({"query": {"text": "a", "model": "m"}}, "inference"),
        ({"query": {"text": "a"}, "using": "a"}, "scoring"),
        ({"query": {"text": {"query": "a", "scoring": {"bm25": {"k": 2}}}}}, "bm25"),
        ({"query": {"fusion": "dbsf"}, "prefetch": NEAR}, "dbsf"),
        ({"query": {"fusion": "rrf"}}, "prefetch"),
        ({"query": {"rrf": {"weights": [1, 2]}}, "prefetch": NEAR}, "2 weights"),
        ({"query": {"nearest": [1, 0], "mmr": {"diversity": 2}}}, "diversity"),
        (NEAR | {"filter": {"must": [GEO]}}, "geo_radius"),
        (NEAR | {"params": {"idf": {"corpus": {}}}}, "idf"),
        (NEAR | {"using": "image"}, "image"),
        (NEAR | {"with_vector": ["image"]}, "image"),
        (NEAR | {"limit": 0}, "limit"),
        (NEAR | {"offset": 2**64 - 1}, "10000"),
        (NEAR | {"prefetch": [NEAR] * 64}, "stages"),
        (NEAR | {"prefetch": [NEAR] * 63, "filter": {"has_vector": "v" * 2**19}}, "16 MiB"),
        (nested(100), "stages"),
        (nested(200), "limit of 64 levels"),
    ],
    "POST old/points/query?consistency=most": [(NEAR, "consistency")],
    "POST old/points/query/groups": [({}, "Groups")],
    "POST old/facet": [({}, "Facets")],
    "POST old/points/search": [({}, "points/query")],
    "POST old/snapshots": [({}, "Snapshots")],
}


@pytest.fixture(scope="module")
def http(cluster: Cluster) -> Iterator[httpx.Client]:
    url, headers = f"{cluster.urls[0]}/collections/", {"api-key": cluster.token}
    with httpx.Client(base_url=url, headers=headers, timeout=PATIENCE) as http:
        http.put("old", json={"vectors": VECTOR}).raise_for_status()
        http.put("old/points", json={"points": [POINT]}).raise_for_status()
        yield http
        http.delete("old").raise_for_status()


@pytest.mark.parametrize("route", REFUSALS)
def test_a_refusal_names_its_cause(http: httpx.Client, route: str) -> None:
    for body, cause in REFUSALS[route]:
        reply = http.request(*route.split(), json=body)
        assert reply.status_code == 400, (body, reply.text)
        assert cause in reply.json()["status"]["error"], body
    points = http.post("old/points/scroll", json={"with_vector": True}).json()["result"]["points"]
    assert points == [POINT]
    assert http.get("old").json()["result"]["payload_schema"] == {}
    assert http.get("old").json()["result"]["config"]["params"]["vectors"] == VECTOR
    assert http.get("new/exists").json()["result"] == {"exists": False}


@pytest.mark.parametrize("body", [b"{", b"[]", b"null", b"\xff", b"{} x", b'{"limit":1,"limit":2}'])
def test_a_body_that_is_no_request_is_refused(http: httpx.Client, body: bytes) -> None:
    reply = http.post("old/points/query", content=body)
    assert reply.status_code == 400
    assert "JSON body" in reply.json()["status"]["error"]


def test_the_deepest_query_that_is_allowed_runs(http: httpx.Client) -> None:
    reply = http.post("old/points/query", json=nested(63))
    assert reply.json()["result"]["points"] == [{"id": 1, "version": 0, "score": 1.0}]
