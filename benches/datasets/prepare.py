"""Write Fashion-MNIST or embedded WordNet as files that `clewdb import` and `clewdb search` read.

Usage: prepare.py fashion|wordnet DIRECTORY

The data comes from Debian's dataset-fashion-mnist and wordnet-base. Each set gives
NAME-base.npy and NAME-queries.npy, and .jsonl files that pair with them row by row.
"""

import argparse
import gzip
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

FASHION = Path("/usr/share/datasets/fashion-mnist")
WORDNET = Path("/usr/share/wordnet")
QUERY_EVERY = 100

Row = dict[str, int | str]


def save(stem: Path, vectors: npt.NDArray[np.float32], rows: Sequence[Row]) -> None:
    np.save(stem.with_suffix(".npy"), vectors)
    with stem.with_suffix(".jsonl").open("w", encoding="utf-8") as lines:
        for number, row in enumerate(rows):
            lines.write(json.dumps({"id": number, "row": number, **row}) + "\n")


def read_idx(name: str, header_bytes: int) -> npt.NDArray[np.uint8]:
    return np.frombuffer(gzip.decompress((FASHION / name).read_bytes()), np.uint8, -1, header_bytes)


def fashion(directory: Path) -> None:
    for part, prefix in (("base", "train"), ("queries", "t10k")):
        images = read_idx(f"{prefix}-images-idx3-ubyte.gz", 16).reshape(-1, 784)
        labels = read_idx(f"{prefix}-labels-idx1-ubyte.gz", 8)
        rows: list[Row] = [{"class": int(label)} for label in labels]
        save(directory / f"fashion-{part}", images.astype(np.float32), rows)


def synsets() -> Iterator[Row]:
    """Yield each synset as "words: gloss", with its lexicographer file as the class."""
    for part in ("noun", "verb", "adj", "adv"):
        for line in (WORDNET / f"data.{part}").read_text(encoding="utf-8").splitlines():
            if line.startswith(" "):
                continue
            head, gloss = line.split("|", 1)
            fields = head.split()
            words = fields[4 : 4 + 2 * int(fields[3], 16) : 2]
            text = f"{', '.join(words).replace('_', ' ')}: {gloss.strip()}"
            yield {"class": int(fields[1]), "text": text}


def wordnet(directory: Path) -> None:
    from minilm import embed

    rows = list(synsets())
    vectors = embed([str(row["text"]) for row in rows])
    for part, held_out in (("base", False), ("queries", True)):
        chosen = [n for n in range(len(rows)) if (n % QUERY_EVERY == 0) == held_out]
        save(directory / f"wordnet-{part}", vectors[chosen], [rows[n] for n in chosen])


def main() -> None:
    sets = {"fashion": fashion, "wordnet": wordnet}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=sets)
    parser.add_argument("directory", type=Path)
    arguments = parser.parse_args()
    arguments.directory.mkdir(parents=True, exist_ok=True)
    sets[arguments.name](arguments.directory)


if __name__ == "__main__":
    main()
