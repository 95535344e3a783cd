"""Releases of qdrant-client describe a collection, and copy it out with `migrate`.

Besides the installed release, each directory in QDRANT_CLIENTS is tried: one that `pip install
--no-deps --target` has put another release in.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import PATIENCE, Cluster
from qdrant_client import QdrantClient
from qdrant_client import models as m

OTHERS = Path(os.environ.get("QDRANT_CLIENTS", Path(__file__).parents[2] / "target/qdrant-clients"))
PROGRAM = """
import sys
from qdrant_client import QdrantClient

url, token, name = sys.argv[1:]
source, copy = QdrantClient(url=url, api_key=token), QdrantClient(":memory:")
info = source.get_collection(name)
assert (info.points_count, set(info.payload_schema)) == (150, {"n", "tag", "body"})
source.migrate(copy, [name])
for client in (source, copy):
    points = client.scroll(name, limit=200, with_vectors=True)[0]
    assert [(p.id, p.vector, p.payload) for p in points] == [
        (i, {"v": [i, 1]}, {"n": i}) for i in range(150)
    ]
"""


@pytest.mark.parametrize("release", ["installed", *sorted(path.name for path in OTHERS.glob("*"))])
def test_a_client_describes_and_migrates_a_collection(
    cluster: Cluster, client: QdrantClient, name: str, release: str
) -> None:
    product = m.ProductQuantization(product={"compression": "x32"})
    vectors = {"v": m.VectorParams(size=2, distance=m.Distance.EUCLID, hnsw_config={"m": 8})}
    client.create_collection(name, vectors, quantization_config=product, metadata={"owner": "ada"})
    for field, kind in {"n": "integer", "tag": "keyword", "body": "text"}.items():
        client.create_payload_index(name, field, kind)
    points = [m.PointStruct(id=i, vector={"v": [i, 1]}, payload={"n": i}) for i in range(150)]
    client.upsert(name, points)
    command = [sys.executable, "-c", PROGRAM, cluster.urls[0], cluster.token, name]
    env = os.environ | {"PYTHONPATH": str(OTHERS / release)}
    subprocess.run(command, env=env, check=True, timeout=PATIENCE)


def test_a_description_is_accepted_as_a_new_collection(client: QdrantClient, name: str) -> None:
    client.create_collection(name, m.VectorParams(size=2, distance=m.Distance.DOT))
    client.upsert(name, [m.PointStruct(id=1, vector=[1, 2])])
    kept = QdrantClient(":memory:")
    client.migrate(kept, [name])
    config = client.get_collection(name).config
    # Qdrant's server refuses less than these.
    assert config.hnsw_config.full_scan_threshold >= 10
    assert config.optimizer_config.vacuum_min_vector_number >= 100
    kept.migrate(client, [name], recreate_on_collision=True)
    assert client.retrieve(name, [1], with_vectors=True)[0].vector == [1, 2]
