// Pages through keys in order, and shows a value as text or, if it is not UTF-8, in hexadecimal.

import * as api from "./api.js";
import { el, patch } from "./dom.js";
import { bytes, plural } from "./format.js";
import { card, empty, field, notice } from "./widgets.js";

const PAGE_KEYS = 50;
const SHOWN_CHARACTERS = 65_536;
const SHOWN_BYTES = 4096;

export const title = "Keys";
export const about = "The cluster's keys, in order. Nothing here changes them.";

export function mount(root) {
  const prefix = el("input.code", { type: "search", placeholder: "anything", spellcheck: "false" });
  const results = el("div.stack");
  const submit = (event) => (event.preventDefault(), load(prefix.value, []));
  root.append(
    el("form.card", { onsubmit: submit },
      el("div.query", field("Keys that start with", prefix), el("button.primary", "List"))),
    results);
  let loads = 0;

  /** `trail` holds the cursor of each page after the first, up to the one wanted. */
  async function load(prefix, trail) {
    const turn = ++loads;
    const page = await api.scan({ prefix, limit: PAGE_KEYS, cursor: trail.at(-1) ?? "" })
      .catch((error) => ({ error }));
    if (turn !== loads) return;
    const { error, entries, next } = page;
    if (error) return patch(results, notice("bad", error.message));
    if (!entries.length && !next && !trail.length) {
      return patch(results, prefix
        ? empty("No key starts with that", "Prefixes match exactly, letter case included.")
        : empty("No keys yet", "Add one with ", el("code", "clewdb put KEY VALUE")));
    }
    const show = (chosen) => patch(results, el("div.browser",
      el("section.card",
        el("ul.entries", { "data-key": turn }, entries.map((entry) =>
          el("li", el("button", { "aria-current": `${entry === chosen}`, onclick: () => show(entry) },
            el("code", name(entry)), el("span.hint.number", bytes(size(entry))))))),
        el("div.actions",
          el("p.hint", `Page ${trail.length + 1} · ${plural(entries.length, "key")}`),
          el("button", { disabled: !trail.length, onclick: () => load(prefix, trail.slice(0, -1)) }, "Back"),
          el("button", { disabled: !next, onclick: () => load(prefix, [...trail, next]) }, "Next"))),
      chosen && detail(chosen)));
    show(entries[0]);
  }

  load("", []);
}

const hex = (character) => character.charCodeAt(0).toString(16).padStart(2, "0");

/** Bytes that cannot be seen are written as \xNN. */
function name({ key, key_base64 }) {
  const escape = (character) => `\\x${hex(character)}`;
  return key?.replace(/[\0-\x1f\x7f]/g, escape) ?? atob(key_base64).replace(/[^ -~]/g, escape);
}

const size = (entry) =>
  (entry.size ??= entry.value === undefined
    ? atob(entry.value_base64).length
    : new TextEncoder().encode(entry.value).length);

function detail(entry) {
  const isText = entry.value !== undefined;
  const [whole, limit] = isText ? [entry.value, SHOWN_CHARACTERS] : [atob(entry.value_base64), SHOWN_BYTES];
  const start = whole.slice(0, limit);
  const facts = [isText ? "text" : "binary", bytes(size(entry))];
  if (entry.expires_at_ms) facts.push(`expires ${new Date(entry.expires_at_ms).toLocaleString()}`);
  return card(el("code", name(entry)), facts.join(" · "),
    el("pre", { tabindex: 0 }, isText ? start : dump(start)),
    whole.length > limit && el("p.hint", "This is the start of it. ", el("code", "clewdb get"), " prints it all."));
}

const dump = (raw) => (raw.match(/[^]{1,16}/g) ?? []).map((row) => [...row].map(hex).join(" ")).join("\n");
