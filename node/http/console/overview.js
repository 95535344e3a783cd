// The cluster as this node sees it, and this node's traffic.

import * as api from "./api.js";
import { el, patch } from "./dom.js";
import { ago, count, duration, percent, plural, rate } from "./format.js";
import { plot } from "./plot.js";
import { badge, card, figures, notice, swatch, table } from "./widgets.js";

const TONES = { alive: "good", suspect: "warn", dead: "bad" };

export const title = "Overview";
export const about = "The cluster as this node sees it, and the requests that this node takes.";

export function mount(root) {
  return async () => {
    const status = await api.status();
    patch(root,
      el("div.notices", notices(status)),
      headline(status),
      card("Nodes and the ring", `cluster ${status.cluster}, feature level ${status.feature_level}`,
        el("div.members", ring(status), nodes(status))),
      el("div.pair",
        plot("Throughput", ["reads", "writes", "searches"], rate),
        plot("Latency", ["p50", "p99"], duration)));
  };
}

function notices({ nodes, change }) {
  return [
    change && notice("plain", change.ready
      ? `The data for the change to ${change.node} has moved. A join now waits to be activated.`
      : `Data is moving for ${change.node}: ${percent(change.progress)} done.`),
    nodes.filter((node) => node.damaged_partitions > 0).map((node) =>
      notice("warn", `${node.name} is mending ${plural(node.damaged_partitions, "partition")}.`)),
    nodes.filter((node) => node.documents_set_aside + node.indexes_set_aside > 0).map((node) =>
      notice("warn", `${node.name} has set documents or indexes aside, so its searches are slower. Its actors say why.`)),
  ];
}

function headline({ nodes, replicas, epoch, change }) {
  const silent = nodes.filter((node) => node.liveness !== "alive");
  const owners = nodes.filter((node) => ["active", "leaving"].includes(node.ring)).length;
  const hints = nodes.reduce((sum, node) => sum + node.pending_hints, 0);
  return figures(
    ["Nodes alive", `${nodes.length - silent.length} of ${nodes.length}`,
      silent.length ? `no answer from ${silent.map((node) => node.name).join(", ")}` : "all answer"],
    ["Copies", Math.min(replicas, owners),
      owners < replicas ? `${replicas} once there are ${replicas} nodes` : "of each record"],
    ["Pending hints", count(hints), "writes kept for absent replicas"],
    ["Epoch", count(epoch), change ? "the ring is changing" : "the ring is settled"]);
}

function ring({ nodes }) {
  const owners = nodes.filter((node) => node.share > 0).length;
  let start = 0;
  const arcs = nodes.map((node, index) => {
    const length = Math.max(0, node.share * 100 - (owners > 1 ? 1 : 0));
    const arc = el(`circle.series-${index % 6}.${node.liveness}`, {
      r: 42, pathLength: 100,
      "stroke-dasharray": `${length} ${100 - length}`, "stroke-dashoffset": -start,
    });
    start += node.share * 100;
    return arc;
  });
  return el("svg.ring", { viewBox: "-50 -50 100 100", role: "img", "aria-label": "Shares of the ring" },
    el("g", { transform: "rotate(-90)" }, arcs),
    el("text.value", { y: 3 }, owners),
    el("text", { y: 16 }, owners === 1 ? "owner" : "owners"));
}

function nodes({ nodes, reported_by }) {
  const columns = [
    ["Node"], ["Address", "wide"], ["Version", "wide"], ["Liveness"], ["Ring"],
    ["Share", "number"], ["Hints", "number wide"], ["Repaired", "number wide"],
  ];
  return table(columns, nodes.map((node, index) => ({
    key: node.id,
    cells: [
      [swatch(index), el("b", node.name), node.name === reported_by && el("span.tag", "this node")],
      el("code", node.addr),
      node.version ?? "–",
      badge(node.liveness, TONES[node.liveness] ?? "plain"),
      node.ring,
      percent(node.share),
      count(node.pending_hints),
      node.last_repair_ms ? ago(node.last_repair_ms) : "–",
    ],
  })));
}
