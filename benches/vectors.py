"""Vector search beside hnswlib, FAISS, usearch and Qdrant. `benches/run vectors` prepares it.

Every index has M 16 and efConstruction 200, is built on two threads and is queried on one. A sweep
of ef gives queries a second against recall@10, and the table interpolates that at equal recall.
"""

import argparse
import json
import statistics
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from vector_engines import ENGINES, OURS, ClewDB, Engine, K
from vector_sets import SETS, VectorSet

RECALLS = (0.95, 0.99)
EFS = (10, 12, 14, 17, 20, 24, 29, 35, 42, 50, 64, 80, 100, 128, 160, 200, 256, 400, 640, 1000)
PASSES = 3

Curve = list[tuple[float, float]]


@dataclass
class Samples:
    """One engine on one data set, with an entry for each round."""

    build_seconds: list[float] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    restart_seconds: list[float] = field(default_factory=list)
    heap_mib: list[float] = field(default_factory=list)

    def rate_at(self, recall: float) -> float | None:
        rates = [rate_at(curve, recall) for curve in self.curves]
        reached = [rate for rate in rates if rate is not None]
        return statistics.median(reached) if len(reached) == len(rates) else None


def rate_at(curve: Curve, recall: float) -> float | None:
    """Where the narrowest walk is already above `recall`, its rate stands."""
    if curve[-1][0] < recall:
        return None
    recalls, rates = zip(*sorted(curve), strict=True)
    return float(np.exp(np.interp(recall, recalls, np.log(rates))))


def sweep(engines: dict[str, Engine], data: VectorSet) -> dict[str, Curve]:
    """The engines take turns at each ef, so that a slow moment of the machine favours none."""
    curves: dict[str, Curve] = {name: [] for name in engines}
    for ef in EFS:
        for name, engine in engines.items():
            if curves[name] and curves[name][-1][0] >= max(RECALLS):
                continue
            passes = [engine.search(data.queries, ef) for _ in range(PASSES)]
            seconds = statistics.median(seconds for seconds, _ in passes)
            curves[name].append((data.recall(passes[-1][1]), len(data.queries) / seconds))
    return curves


def one_round(data: VectorSet, samples: dict[str, Samples], out: Path) -> None:
    with tempfile.TemporaryDirectory(dir=out) as scratch:
        engines: dict[str, Engine] = {}
        try:
            for number, name in enumerate(samples):
                directory = Path(scratch, str(number))
                directory.mkdir()
                engines[name] = ENGINES[name](data.metric, data.base.shape[1], directory)
                samples[name].build_seconds.append(engines[name].build(data.base))
                print(f"{name}: built in {samples[name].build_seconds[-1]:.1f} s", flush=True)
            for name, curve in sweep(engines, data).items():
                print(f"{name}:", *(f"{recall:.3f}@{rate:.0f}" for recall, rate in curve))
                samples[name].curves.append(curve)
            if isinstance(ours := engines.get(OURS), ClewDB):
                samples[OURS].heap_mib.append(ours.heap_bytes / 2**20)
                samples[OURS].restart_seconds.append(ours.restart(data.queries))
        finally:
            for engine in engines.values():
                engine.close()


def table(name: str, samples: dict[str, Samples]) -> str:
    columns = {
        engine: [*map(it.rate_at, RECALLS), statistics.median(it.build_seconds)]
        for engine, it in samples.items()
    }
    lines = [f"| {name} | {' | '.join(f'Queries at {r}' for r in RECALLS)} | Build, s |"]
    lines.append("|---|--:|--:|--:|")
    for engine, (*rates, build) in columns.items():
        cells = [f"{float(f'{rate:.3g}'):,.0f}" if rate else "not reached" for rate in rates]
        lines.append(f"| {engine} | {' | '.join(cells)} | {build:.1f} |")
    if ours := columns.pop(OURS, None):
        ratios = []
        for place, best in enumerate([max] * len(RECALLS) + [min]):
            peers = [figure for row in columns.values() if (figure := row[place])]
            mine = ours[place]
            ratios.append(f"{mine / best(peers):.2f}" if mine and peers else "")
        lines.append(f"| Ratio to the best peer | {' | '.join(ratios)} |")
        restart = statistics.median(samples[OURS].restart_seconds)
        heap = statistics.median(samples[OURS].heap_mib)
        lines.append(f"\n{OURS} has {heap:.0f} MiB of heap, and restarts in {restart:.2f} s.")
    return "\n".join(lines) + "\n"


def plot(out: Path) -> None:
    """Draws the last round of every data set that has results in `out`."""
    from matplotlib.figure import Figure

    files = [file for name in SETS if (file := out / f"vectors-{name}.json").exists()]
    figure = Figure(figsize=(4.6 * len(files), 4), layout="constrained")
    for place, file in enumerate(files):
        axes = figure.add_subplot(1, len(files), place + 1)
        for engine, samples in json.loads(file.read_text(encoding="utf-8")).items():
            recalls, rates = zip(*samples["curves"][-1], strict=True)
            colour, width = f"C{list(ENGINES).index(engine)}", 2.5 if engine == OURS else 1
            axes.plot(recalls, rates, marker=".", label=engine, color=colour, linewidth=width)
        axes.set(title=file.stem.removeprefix("vectors-"), xlabel=f"Recall@{K}", xlim=(0.88, 1))
        axes.set(ylabel="Queries a second, one thread", yscale="log")
        axes.grid(which="both", alpha=0.3)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(out / "vectors.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=["fashion", "wordnet"])
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=list(ENGINES))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.sets:
        data = SETS[name](arguments.data)
        samples = {engine: Samples() for engine in arguments.engines}
        for _ in range(arguments.rounds):
            one_round(data, samples, arguments.out)
        print(text := table(name, samples))
        (arguments.out / f"vectors-{name}.md").write_text(text, encoding="utf-8")
        as_json = json.dumps({engine: vars(it) for engine, it in samples.items()})
        (arguments.out / f"vectors-{name}.json").write_text(as_json, encoding="utf-8")
    plot(arguments.out)


if __name__ == "__main__":
    main()
