"""Hybrid search from Python: BM25 and nearest neighbours, fused by reciprocal rank.

clewdb serve &
pip install qdrant-client
CLEWDB_TOKEN=$(cat clewdb-data/admin.token) python examples/hybrid_search.py
"""

import os
import zlib

from qdrant_client import QdrantClient, models

COLLECTION = "hybrid-example"
DIMENSIONS = 256
NOTES = [
    "Compaction merges sorted tables in the background",
    "A bloom filter lets a read skip most tables",
    "Compacting rewrites data, and so wears the disk",
    "Gossip tells every node which others have failed",
    "A write is done once a quorum has it on disk",
]


def embed(text: str) -> list[float]:
    """Counts hashed letter triples. Put your embedding model here."""
    vector = [0.0] * DIMENSIONS
    for start in range(len(text) - 2):
        vector[zlib.crc32(text[start : start + 3].lower().encode()) % DIMENSIONS] += 1
    return vector


def main() -> None:
    url = os.environ.get("CLEWDB_URL", "http://127.0.0.1:7433")
    client = QdrantClient(url=url, api_key=os.environ["CLEWDB_TOKEN"])
    vectors = models.VectorParams(size=DIMENSIONS, distance=models.Distance.COSINE)
    client.create_collection(COLLECTION, vectors)
    try:
        bm25 = models.TextIndexParams(type=models.TextIndexType.TEXT, scoring=True)
        client.create_payload_index(COLLECTION, "text", bm25)
        points = [
            models.PointStruct(id=number, vector=embed(note), payload={"text": note})
            for number, note in enumerate(NOTES)
        ]
        client.upsert(COLLECTION, points)

        question = "compaction of tables"
        answer = client.query_points(
            COLLECTION,
            prefetch=[
                models.Prefetch(query=models.TextQuery(text=question), using="text"),
                models.Prefetch(query=embed(question)),
            ],
            query=models.FusionQuery(fusion=models.Fusion.RRF),
            limit=3,
        )
        for hit in answer.points:
            print(f"{hit.score:.3f}  {(hit.payload or {})['text']}")
    finally:
        client.delete_collection(COLLECTION)


if __name__ == "__main__":
    main()
