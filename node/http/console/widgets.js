// The pieces that pages are made of.

import { el } from "./dom.js";

export const card = (title, aside, ...body) =>
  el("section.card", el("header", el("h2", title), el("div.hint", aside)), body);

/** A row of headline figures, each a label, a value and a note. */
export const figures = (...items) =>
  el("dl.figures", items.map(([label, value, note]) =>
    el("div.card", el("dt", label), el("dd.value", value), el("dd.hint", note))));

/** `tone` is good, warn, bad or plain. The word carries the meaning, and the colour repeats it. */
export const badge = (word, tone) => el(`span.badge.${tone}`, word);

export const notice = (tone, text) =>
  el(`p.notice.${tone}`, { role: tone === "bad" && "alert" }, text);

export const empty = (title, ...advice) => el("div.empty", el("h2", title), el("p.hint", advice));

export const field = (label, control) => el("label", el("span", label), control);

export const swatch = (index) => el(`span.swatch.series-${index % 6}`);

/** A bar of parts, each a share of the whole width and the index of its colour. */
export const bar = (...parts) =>
  el("div.bar", { "aria-hidden": "true" }, parts.map(([share, index]) =>
    share > 0 && el(`span.series-${index % 6}`, { style: `width: ${share * 100}%` })));

/** `columns` are a heading and the cells' classes: `number` aligns, `wide` hides on phones. */
export function table(columns, rows) {
  const head = columns.map(([name, kind]) => el("th", { scope: "col", class: kind }, name));
  const body = rows.map(({ key, cells, kind }) =>
    el("tr", { "data-key": key, class: kind },
      cells.map((cell, at) => el("td", { class: columns[at][1] }, cell))));
  return el("div.scroll", el("table", el("thead", el("tr", head)), el("tbody", body)));
}

/** Asks before something drastic, and resolves to whether to go on. */
export function confirm(question, detail, verb) {
  const dialog = el("dialog.card", { "aria-label": question },
    el("h2", question),
    el("p.hint", detail),
    el("div.actions",
      el("button", { onclick: () => dialog.close() }, "Cancel"),
      el("button.danger", { onclick: () => dialog.close(verb) }, verb)));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === verb);
    };
  });
}
