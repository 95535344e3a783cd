"""Collections, aliases, indexes and ids, where local mode has nothing to compare."""

import json
import uuid
from contextlib import closing
from pathlib import Path

import httpx
import pytest
from conftest import Cluster
from qdrant_client import QdrantClient
from qdrant_client import models as m
from qdrant_client.http.exceptions import UnexpectedResponse

PLANE = m.VectorParams(size=2, distance=m.Distance.EUCLID)


def test_a_collection_shows_on_every_node_at_once(clients: list[QdrantClient], name: str) -> None:
    a, b, c = clients
    for _ in range(3):
        assert not b.collection_exists(name)
        assert a.create_collection(name, PLANE, metadata={"owner": "ada"})
        assert c.collection_exists(name)
        assert name in [one.name for one in b.get_collections().collections]
        with pytest.raises(UnexpectedResponse, match="409(.|\n)*already exists"):
            b.create_collection(name, PLANE)
        assert c.delete_collection(name)
    assert not a.delete_collection(name)
    with pytest.raises(UnexpectedResponse, match="404(.|\n)*doesn"):
        a.get_collection(name)


def test_a_description_gives_back_what_was_asked_for(client: QdrantClient, name: str) -> None:
    client.create_collection(
        name,
        {"size": PLANE},
        metadata={"owner": "ada", "draft": True},
        sparse_vectors_config={},
        shard_number=4,
        on_disk_payload=True,
        optimizers_config=m.OptimizersConfigDiff(indexing_threshold=0),
        hnsw_config=m.HnswConfigDiff(m=0, payload_m=16),
    )
    client.update_collection(name, metadata={"draft": None}, hnsw_config=m.HnswConfigDiff(m=16))
    dense = m.DenseVectorConfig(size=3, distance=m.Distance.DOT)
    client.create_vector_name(name, "later", m.DenseVectorNameConfig(dense=dense))
    client.create_payload_index(name, "a.b", m.KeywordIndexParams(type="keyword", is_tenant=True))
    points = [m.PointStruct(id=1, vector={"later": [1, 2, 3]}, payload={"a": {"b": "x"}})]
    client.upsert(name, [*points, m.PointStruct(id=2, vector={})], wait=False)

    info = client.get_collection(name)
    later = m.VectorParams(size=3, distance=m.Distance.DOT)
    assert info.config.params.vectors == {"size": PLANE, "later": later}
    assert (info.points_count, info.config.metadata) == (2, {"owner": "ada"})
    assert info.payload_schema == {"a.b": m.PayloadIndexInfo(data_type="keyword", points=1)}
    client.delete_payload_index(name, "a.b")
    assert client.get_collection(name).payload_schema == {}


def test_aliases_change_together_or_not_at_all(client: QdrantClient, name: str) -> None:
    def aliases() -> list[str]:
        listed = [one for one in client.get_aliases().aliases if one.collection_name == name]
        assert listed == client.get_collection_aliases(name).aliases
        return [one.alias_name for one in listed]

    client.create_collection(name, PLANE)
    create = m.CreateAliasOperation(create_alias={"collection_name": name, "alias_name": "old"})
    rename = m.RenameAliasOperation(rename_alias={"old_alias_name": "old", "new_alias_name": "new"})
    delete = m.DeleteAliasOperation(delete_alias={"alias_name": "new"})
    with pytest.raises(UnexpectedResponse, match="404"):
        client.update_collection_aliases([create, rename, rename])
    assert aliases() == []
    client.update_collection_aliases([create, rename])
    assert aliases() == ["new"]
    client.upsert("new", [m.PointStruct(id=1, vector=[3, 4])])
    assert client.query_points(name, [0, 0]).points[0].score == 5
    client.update_collection_aliases([delete])
    assert aliases() == []


def test_deleting_an_absent_alias_is_no_error(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    delete = m.DeleteAliasOperation(delete_alias={"alias_name": "prod"})
    create = m.CreateAliasOperation(create_alias={"collection_name": name, "alias_name": "prod"})
    for changes, left in [
        ([delete, create], ["prod"]),
        ([delete, create], ["prod"]),
        ([delete, delete], []),
        ([delete], []),
        ([delete, create, delete], []),
    ]:
        assert client.update_collection_aliases(changes)
        assert [one.alias_name for one in client.get_collection_aliases(name).aliases] == left


def test_a_point_that_lends_its_vector_is_in_no_stage(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    client.upsert(name, m.Batch(ids=[1, 2, 3], vectors=[[0, 1], [0, 2], [0, 4]]))
    by_id, by_vector = m.Prefetch(query=1, limit=1), m.Prefetch(query=[0, 0], limit=2)
    for first in (by_id, m.Prefetch(query=[0, 0], prefetch=by_id)):
        hits = client.query_points(name, m.FusionQuery(fusion="rrf"), prefetch=[first, by_vector])
        assert [hit.id for hit in hits.points] == [2, 3]


def test_lookup_from_is_checked_for_any_query(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    client.upsert(name, [m.PointStruct(id=1, vector=[0, 1])])
    for query in ([0, 0], 1, None):
        with pytest.raises(UnexpectedResponse, match="404(.|\n)*absent"):
            client.query_points(name, query, lookup_from=m.LookupLocation(collection="absent"))
        with pytest.raises(UnexpectedResponse, match="400(.|\n)*image"):
            lookup = m.LookupLocation(collection=name, vector="image")
            client.query_points(name, query, lookup_from=lookup)
    assert client.query_points(name, [0, 0], lookup_from=m.LookupLocation(collection=name)).points


def test_a_patch_changes_the_index_of_a_vector(
    cluster: Cluster, clients: list[QdrantClient], name: str
) -> None:
    def settings() -> list[tuple[int, int, str]]:
        schema = json.loads(cluster.run("collection", "show", name, "--json"))["schema"]
        assert other.query_points(name, [7, 1], using="a", limit=1).points[0].id == 7
        return [
            (v["m"], v["ef_construction"], v["quantization"]) for v in schema["vectors"].values()
        ]

    client, other, _ = clients
    client.create_collection(name, {"a": PLANE, "b": PLANE}, hnsw_config=m.HnswConfigDiff(m=0))
    client.upsert(name, [m.PointStruct(id=i, vector={"a": [i, 0]}) for i in range(50)])
    client.update_collection(name, hnsw_config=m.HnswConfigDiff(m=32))
    assert settings() == [(32, 200, "sq8")] * 2
    assert other.get_collection(name).config.hnsw_config.m == 32

    hints = m.OptimizersConfigDiff(indexing_threshold=0)
    client.update_collection(name, hnsw_config=m.HnswConfigDiff(m=0), optimizers_config=hints)
    client.update_collection(name, vectors_config={"a": m.VectorParamsDiff(on_disk=True)})
    assert settings() == [(32, 200, "sq8")] * 2

    product = m.ProductQuantization(product={"compression": "x32"})
    own = m.VectorParamsDiff(hnsw_config={"m": 16}, quantization_config=product)
    client.update_collection(
        name, vectors_config={"b": own}, quantization_config=m.Disabled.DISABLED
    )
    assert settings() == [(32, 200, "none"), (16, 200, "pq")]
    described = other.get_collection(name).config.params.vectors["b"]
    assert (described.hnsw_config.m, described.quantization_config) == (16, product)

    scalar = m.ScalarQuantization(scalar={"type": "int8"})
    client.update_collection(name, hnsw_config={"ef_construct": 64}, quantization_config=scalar)
    assert settings() == [(32, 64, "sq8"), (16, 64, "sq8")]


def test_a_point_of_another_collection_lends_its_vector(client: QdrantClient, name: str) -> None:
    other = f"{name}-other"
    client.create_collection(name, PLANE)
    client.create_collection(other, {"v": PLANE})
    client.upsert(name, m.Batch(ids=[1, 2], vectors=[[0, 0], [9, 9]]))
    client.upsert(other, [m.PointStruct(id=2, vector={"v": [8, 9]})])
    hits = client.query_points(name, 2, lookup_from=m.LookupLocation(collection=other, vector="v"))
    assert (hits.points[0].id, hits.points[0].score) == (2, 1)
    client.delete_collection(other)


def test_a_prefetch_cannot_loosen_the_filter_of_its_query(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    client.upsert(name, m.Batch(ids=[1, 2, 3], vectors=[[0, 1], [0, 2], [0, 3]]))
    outer, inner = (m.Filter(should=[m.HasIdCondition(has_id=ids)]) for ids in ([1, 2], [2, 3]))
    fusion, prefetch = m.FusionQuery(fusion="rrf"), m.Prefetch(query=[0, 0], filter=inner)
    hits = client.query_points(name, fusion, prefetch=prefetch, query_filter=outer).points
    assert [hit.id for hit in hits] == [2]


def test_a_stemmer_applies_to_text_queries(client: QdrantClient, name: str) -> None:
    client.create_collection(name, {})
    stemmer = m.SnowballParams(type="snowball", language="german")
    scoring = m.TextScoringParams(type="bm25")
    index = m.TextIndexParams(type="text", scoring=scoring, stemmer=stemmer, stopwords="german")
    client.create_payload_index(name, "titel", index)
    client.upsert(name, [m.PointStruct(id=1, vector={}, payload={"titel": "Das Haus"})])
    assert client.get_collection(name).payload_schema["titel"].params == index
    assert len(client.query_points(name, m.TextQuery(text="Häuser"), using="titel").points) == 1
    words = m.Filter(must=m.FieldCondition(key="titel", match=m.MatchText(text="Häuser")))
    with pytest.raises(UnexpectedResponse, match="has a stemmer"):
        client.count(name, words)


def test_many_points_are_paged_and_updated(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    client.upload_collection(name, [[i, 0.5] for i in range(700)], ids=range(700), batch_size=700)
    with pytest.raises(UnexpectedResponse, match="404(.|\n)*700"):
        client.set_payload(name, {"seen": True}, [700, *range(600)])
    first, offset = client.scroll(name, limit=512)
    rest, end = client.scroll(name, limit=2**63, offset=offset)
    assert ([point.id for point in first + rest], end) == (list(range(700)), None)
    assert [point.id for point in first + rest if point.payload] == list(range(600))


def test_a_reply_has_a_limit(client: QdrantClient, name: str) -> None:
    client.create_collection(name, PLANE)
    client.upsert(name, [m.PointStruct(id=1, vector=[1, 1], payload={"pad": "x" * 2**20})])
    with pytest.raises(UnexpectedResponse, match="limit of 64 MiB"):
        client.query_batch_points(name, [m.QueryRequest(with_payload=True)] * 65)


def test_an_imported_collection_keeps_its_ids(cluster: Cluster, name: str, tmp_path: Path) -> None:
    ids = ["007", str(uuid.UUID(int=2**127 + 10)).upper(), uuid.UUID(int=2**128 - 1).hex, "p 1/é"]
    rows = [{"id": id, "vector": [1, i], "title": f"Trees {i}"} for i, id in enumerate(ids)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    cluster.run("import", name, str(tmp_path / "rows.jsonl"), "--text", "title")

    with closing(cluster.client(1)) as client:
        assert client.get_collection(name).config.metadata is None
        for at, id in enumerate(ids):
            assert client.scroll(name, offset=id, limit=1)[0][0].id == id
            assert client.retrieve(name, [id])[0].payload == {"title": f"Trees {at}"}
            assert client.http.points_api.get_point(name, id).result.id == id
        for using in (None, "title"):
            hits = client.query_points(name, m.TextQuery(text="tree 3"), using=using).points
            assert (len(hits), hits[0].id) == (4, ids[3])


def test_a_read_token_searches_and_cannot_write(cluster: Cluster, name: str) -> None:
    cluster.run("collection", "create", name, "--dim", "2")
    token = cluster.run("token", "create", "--role", "read").strip()
    with closing(cluster.client(token=token)) as reader:
        assert reader.query_points(name, [1, 0], consistency=m.ReadConsistencyType.ALL).points == []
        with pytest.raises(UnexpectedResponse, match="403"):
            reader.upsert(name, [m.PointStruct(id=1, vector=[1, 0])])


def test_every_schema_that_openapi_names_is_in_it(cluster: Cluster) -> None:
    reply = httpx.get(f"{cluster.urls[0]}/openapi.json", headers={"api-key": cluster.token})
    named = {part.split('"')[0] for part in reply.text.split("#/components/schemas/")[1:]}
    assert "QueryRequest" in named
    assert named <= reply.json()["components"]["schemas"].keys()
