// A line plot of the traffic samples. Its labels are HTML, so that they keep their size.

import { el } from "./dom.js";
import { WINDOW_MS, samples, unavailable } from "./traffic.js";
import { swatch } from "./widgets.js";

/** Plots the samples' figures called `names`, and gives the latest of each in the legend. */
export function plot(title, names, format) {
  const last = samples.at(-1);
  const peak = Math.max(0, ...samples.flatMap((point) => names.map((name) => point[name] ?? 0)));
  const top = roundUp(peak || 1);
  const latest = (name) => (last?.[name] === undefined ? "–" : format(last[name]));

  const line = (name, index) => {
    const steps = samples.map((point, at) => {
      if (point[name] === undefined) return "";
      const x = 100 - ((last.time - point.time) / WINDOW_MS) * 100;
      const place = `${x.toFixed(2)} ${(100 - (point[name] / top) * 100).toFixed(2)}`;
      // A step of no length draws a lone sample as a dot.
      return samples[at - 1]?.[name] === undefined ? `M${place}h0` : `L${place}`;
    });
    return el(`path.series-${index}`, { d: steps.join("") });
  };
  const canvas = { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" };

  return el("section.card", { "aria-label": title },
    el("header",
      el("h2", title),
      el("ul.legend", names.map((name, index) =>
        el("li", swatch(index), `${name} `, el("b", latest(name)))))),
    el("div.plot",
      el("div.y", [top, top / 2, 0].map((value) => el("span", peak > 0 && format(value)))),
      el("svg", canvas,
        [0, 50, 100].map((y) => el("line", { x1: 0, x2: 100, y1: y, y2: y })),
        peak > 0 && names.map(line)),
      peak === 0 && el("p.idle", unavailable ?? "Waiting for requests to this node"),
      el("div.x", el("span", `${WINDOW_MS / 60_000} min ago`), el("span", "now"))));
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}
