"""Embed the texts in node/cli/sample, which `clewdb demo` carries inside the binary.

Each NAME.jsonl gives NAME.f32: its rows' vectors, one after another, as little-endian floats.
A question's id is the id of the passage that answers it.
"""

import json
from pathlib import Path

from minilm import embed

SAMPLE = Path(__file__).resolve().parents[2] / "node" / "cli" / "sample"


def main() -> None:
    for source in sorted(SAMPLE.glob("*.jsonl")):
        rows = [json.loads(line) for line in source.read_text(encoding="utf-8").splitlines()]
        texts = [f"{row.get('title', '')} {row['text']}".strip() for row in rows]
        source.with_suffix(".f32").write_bytes(embed(texts).astype("<f4").tobytes())


if __name__ == "__main__":
    main()
