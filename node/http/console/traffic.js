// The last minutes of this node's request rates and latencies, from successive scrapes of /metrics.

import * as api from "./api.js";

export const WINDOW_MS = 180_000;
/** Scrapes further apart than this, as when the tab was hidden, leave a gap in the plots. */
const GAP_MS = 15_000;
/** A rate over less time than this is mostly noise. */
const LEAST_STEP_MS = 1000;
const BUCKET = /^clewdb_request_duration_seconds_bucket\{(.*)\} (\S+)$/gm;
/** Reports are left out, since the console itself asks for them all the time. */
const KINDS = {
  get: "reads", scan: "reads", document_read: "reads",
  write: "writes", transaction: "writes", document_write: "writes",
  search: "searches",
};

/** Oldest first. A figure is undefined where nothing was measured. */
export const samples = [];
/** Why this node has no metrics, as an embedded one does not. */
export let unavailable = null;
let previous = null;

export async function sample() {
  if (unavailable || Date.now() - previous?.time < LEAST_STEP_MS) return;
  const scrape = await api.metrics().catch((error) => {
    if (error.kind !== "unsupported") throw error;
    unavailable = error.message;
  });
  if (unavailable) return;
  const now = { ...parse(scrape), time: Date.now() };
  const before = previous;
  previous = now;
  if (!before) return;
  const elapsed = now.time - before.time;
  const gained = (kind) => now.totals[kind] - before.totals[kind];
  const kinds = Object.keys(now.totals);
  const restarted = kinds.some((kind) => gained(kind) < 0);
  const point = { time: now.time };
  if (!restarted && elapsed > 0 && elapsed < GAP_MS) {
    for (const kind of kinds) point[kind] = (gained(kind) * 1000) / elapsed;
    const buckets = [...now.buckets]
      .map(([bound, total]) => [bound, total - (before.buckets.get(bound) ?? 0)])
      .sort(([a], [b]) => a - b);
    point.p50 = quantile(0.5, buckets);
    point.p99 = quantile(0.99, buckets);
  }
  samples.push(point);
  while (samples[0].time < now.time - WINDOW_MS) samples.shift();
}

function parse(scrape) {
  const totals = { reads: 0, writes: 0, searches: 0 };
  const buckets = new Map();
  for (const [, labels, value] of scrape.matchAll(BUCKET)) {
    const kind = KINDS[/\boperation="(\w+)"/.exec(labels)?.[1]];
    if (!kind) continue;
    const bound = Number(/\ble="([^"]+)"/.exec(labels)[1].replace("+Inf", "Infinity"));
    buckets.set(bound, (buckets.get(bound) ?? 0) + Number(value));
    if (bound === Infinity) totals[kind] += Number(value);
  }
  return { totals, buckets };
}

/** Interpolates within cumulative buckets, as Prometheus does. */
function quantile(part, buckets) {
  const rank = part * (buckets.at(-1)?.[1] ?? 0);
  if (rank <= 0) return undefined;
  const at = buckets.findIndex(([, total]) => total >= rank);
  const [[low, below], [high, total]] = [buckets[at - 1] ?? [0, 0], buckets[at]];
  return high === Infinity ? low : low + ((high - low) * (rank - below)) / (total - below);
}
