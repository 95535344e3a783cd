// This node's LSM trees, level by level.

import * as api from "./api.js";
import { el, patch } from "./dom.js";
import { bytes, count, percent, plural } from "./format.js";
import { bar, card, empty, figures, notice, swatch, table } from "./widgets.js";

export const title = "Storage";
export const about = "Writes gather in memory, are flushed to level 0, and sink as they are compacted.";

export function mount(root) {
  return async () => {
    const status = await api.storage();
    const tables = status.levels.reduce((sum, level) => sum + level.tables, 0);
    const faults = [...status.failures, ...status.damage.map((file) => file.problem)];
    patch(root,
      el("div.notices", faults.map((fault) => notice("bad", fault))),
      figures(
        ["In tables", bytes(status.table_bytes), plural(tables, "file")],
        ["Written", bytes(status.bytes_written), "since the node started"],
        ["Compactions", count(status.compactions), `flushes: ${count(status.flushes)}`],
        ["Backpressure", percent(status.backpressure),
          status.backpressure > 0 ? "writers are held back" : "writers run freely"]),
      memory(status),
      levels(status.levels));
  };
}

function memory({ memtable_bytes, cache_bytes, memory_budget_bytes, frozen_memtables, snapshots }) {
  return card("Memory", `${bytes(memtable_bytes + cache_bytes)} of ${bytes(memory_budget_bytes)}`,
    bar([memtable_bytes / memory_budget_bytes, 0], [cache_bytes / memory_budget_bytes, 1]),
    el("ul.legend",
      el("li", swatch(0), "memtables ", el("b", bytes(memtable_bytes))),
      el("li", swatch(1), "block cache ", el("b", bytes(cache_bytes))),
      el("li", "waiting to be flushed ", el("b", count(frozen_memtables))),
      el("li", "open snapshots ", el("b", count(snapshots)))));
}

function levels(all) {
  if (!all.length) {
    return empty("No tables yet", "Everything written so far is in the log and in memory.");
  }
  const largest = Math.max(...all.map((level) => level.bytes));
  const keyspaces = [...new Set(all.map((level) => level.keyspace))];
  const columns = [
    ["Keyspace"], ["Level"], [el("span.unseen", "Relative size"), "fill"], ["Size", "number"],
    ["Tables", "number wide"], ["Records", "number wide"], ["Tombstones", "number wide"],
  ];
  return card("Levels", "newest first", table(columns, all.map((level, at) => ({
    key: `${level.keyspace}/${level.level}`,
    cells: [
      el(all[at - 1]?.keyspace === level.keyspace ? "span.unseen" : "b", level.keyspace),
      `L${level.level}`,
      bar([level.bytes / largest, keyspaces.indexOf(level.keyspace)]),
      bytes(level.bytes), count(level.tables), count(level.records), count(level.tombstones),
    ],
  }))));
}
