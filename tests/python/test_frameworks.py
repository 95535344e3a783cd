"""The dense quick starts of LangChain and LlamaIndex, and our own example, on the cluster."""

import subprocess
import sys
import uuid
import zlib
from pathlib import Path

from conftest import ENVIRONMENT, PATIENCE, Cluster
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_qdrant import QdrantVectorStore
from llama_index.core import Document as LlamaDocument
from llama_index.core import StorageContext, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.node_parser import TokenTextSplitter
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters
from llama_index.vector_stores.qdrant import QdrantVectorStore as LlamaStore
from qdrant_client import QdrantClient
from qdrant_client import models as m

TEXTS = {
    "compaction merges sorted tables": "storage",
    "a bloom filter skips tables": "storage",
    "gossip finds failed nodes": "cluster",
    "a quorum of nodes acknowledges": "cluster",
}


def embed(text: str) -> list[float]:
    """Counts hashed words, so that texts which share words are near."""
    buckets = [zlib.crc32(word.encode()) % 128 for word in text.split()]
    return [float(buckets.count(bucket)) for bucket in range(128)]


class LangChainWords(Embeddings):
    def embed_query(self, text: str) -> list[float]:
        return embed(text)

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return [embed(text) for text in texts]


class LlamaWords(BaseEmbedding):
    def _get_text_embedding(self, text: str) -> list[float]:
        return embed(text)

    def _get_query_embedding(self, query: str) -> list[float]:
        return embed(query)

    async def _aget_query_embedding(self, query: str) -> list[float]:
        return embed(query)


def test_langchain(cluster: Cluster, name: str) -> None:
    documents = [Document(text, metadata={"part": part}) for text, part in TEXTS.items()]
    settings = {"collection_name": name, "url": cluster.urls[0], "api_key": cluster.token}
    QdrantVectorStore.from_documents(documents[:2], LangChainWords(), **settings)
    store = QdrantVectorStore.from_existing_collection(embedding=LangChainWords(), **settings)
    ids = store.add_documents(documents[2:], ids=[str(uuid.uuid4()) for _ in range(2)])

    ((best, score),) = store.similarity_search_with_score("gossip finds failed nodes", k=1)
    assert (best.metadata["_id"], round(score, 5)) == (ids[0], 1)
    storage = m.FieldCondition(key="metadata.part", match=m.MatchValue(value="storage"))
    found = store.similarity_search("bloom nodes", filter=m.Filter(should=[storage]))
    assert [document.page_content for document in found] == list(TEXTS)[1::-1]
    retriever = store.as_retriever(search_type="mmr", search_kwargs={"k": 2})
    assert retriever.invoke("a quorum")[0].page_content == list(TEXTS)[3]

    assert store.delete(ids[:1])
    assert [document.page_content for document in store.get_by_ids(ids)] == list(TEXTS)[3:]


def test_llama_index(client: QdrantClient, name: str) -> None:
    documents = [LlamaDocument(text=text, metadata={"part": part}) for text, part in TEXTS.items()]
    storage = StorageContext.from_defaults(vector_store=LlamaStore(name, client=client))
    # The default splitter would download its tokenizer.
    settings = {"transformations": [TokenTextSplitter(tokenizer=str.split)]}
    settings["embed_model"] = LlamaWords()
    VectorStoreIndex.from_documents(documents, storage, **settings)
    index = VectorStoreIndex.from_vector_store(LlamaStore(name, client=client), **settings)

    def best(question: str, **options: object) -> str:
        return index.as_retriever(**options).retrieve(question)[0].text

    assert best("gossip nodes") == list(TEXTS)[2]
    filters = MetadataFilters(filters=[MetadataFilter(key="part", value="storage")])
    assert best("gossip nodes bloom", filters=filters) == list(TEXTS)[1]
    index.delete_ref_doc(documents[2].doc_id)
    assert best("gossip nodes") == list(TEXTS)[3]


def test_the_hybrid_search_example(cluster: Cluster, client: QdrantClient) -> None:
    command = [sys.executable, Path(__file__).parents[2] / "examples/hybrid_search.py"]
    env = ENVIRONMENT | {"CLEWDB_URL": cluster.urls[2], "CLEWDB_TOKEN": cluster.token}
    before = client.get_collections()
    lines = subprocess.check_output(command, env=env, text=True, timeout=PATIENCE).splitlines()
    assert len(lines) == 3
    assert lines[0] == "1.000  Compaction merges sorted tables in the background"
    assert client.get_collections() == before
