"""Sentence embeddings from the ONNX model Xenova/all-MiniLM-L6-v2."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
DIMENSIONS = 384
MAX_TOKENS = 256
BATCH = 64


def embed(texts: Sequence[str]) -> npt.NDArray[np.float32]:
    """Return one mean-pooled vector of unit length for each text."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.enable_truncation(MAX_TOKENS)
    tokenizer.enable_padding()
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"), options)

    vectors = np.zeros((len(texts), DIMENSIONS), dtype=np.float32)
    # Texts of like length share a batch, so that little time goes on padding.
    order = sorted(range(len(texts)), key=lambda row: len(texts[row]))
    for start in range(0, len(order), BATCH):
        rows = order[start : start + BATCH]
        encoded = tokenizer.encode_batch([texts[row] for row in rows])
        ids = np.array([text.ids for text in encoded], dtype=np.int64)
        mask = np.array([text.attention_mask for text in encoded], dtype=np.int64)
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        summed = (model.run(None, inputs)[0] * mask[:, :, None]).sum(axis=1)
        vectors[rows] = summed / np.linalg.norm(summed, axis=1, keepdims=True)
    return vectors
