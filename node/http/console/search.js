// Searches a collection, and shows what each ranking gave to each hit.

import * as api from "./api.js";
import { el } from "./dom.js";
import { duration, plural, score } from "./format.js";
import { bar, empty, field, notice, swatch } from "./widgets.js";

export const title = "Search";
export const about = "Search by words, by a vector or by both, and see why each hit ranks where it does.";

export function mount(root) {
  api.collections().then(
    (collections) => root.append(...(collections.length ? page(collections) : [
      empty("No collections yet", "Load one with ", el("code", "clewdb import NAME FILE --text FIELD")),
    ])),
    (error) => root.append(notice("bad", error.message)));
}

function page(collections) {
  const input = (attributes) => el("input", { autocomplete: "off", spellcheck: "false", ...attributes });
  const collection = el("select", { onchange: chooseCollection }, options(collections.map((c) => c.name)));
  const text = input({ type: "search" });
  const vector = input({ class: "code", oninput: () => (like.value = "") });
  const like = input({ class: "code", oninput: () => (vector.value = "") });
  const filter = input({ class: "code", placeholder: '{"must": [{"key": "year", "range": {"gte": 2020}}]}' });
  const limit = input({ type: "number", min: 1, max: 100, value: 10, required: true });
  const [textIndex, vectorName] = [el("select"), el("select", { onchange: describeVector })];
  const more = el("details", el("summary", "Vector, filter and more"),
    el("div.fields",
      field("Vector", vector), field("Or the vector of the document with id", like),
      field("Filter", filter), field("Hits", limit),
      field("Text index", textIndex), field("Vector name", vectorName)));
  const form = el("form.card", { onsubmit: (event) => (event.preventDefault(), search()) },
    el("div.query", field("Collection", collection), field("Words", text), el("button.primary", "Search")),
    more);
  const results = el("div.stack", { "aria-live": "polite" });
  const schema = () => collections[collection.selectedIndex].schema;
  let searches = 0;

  function chooseCollection() {
    for (const [select, named] of [[textIndex, schema().texts], [vectorName, schema().vectors]]) {
      select.replaceChildren(...options(Object.keys(named)));
      select.parentNode.hidden = select.length < 2;
    }
    text.disabled = !textIndex.length;
    text.placeholder = text.disabled ? "This collection has no text index" : "What are you looking for?";
    vector.disabled = like.disabled = !vectorName.length;
    vector.value = like.value = "";
    more.open ||= text.disabled;
    describeVector();
    searches++;
    results.replaceChildren();
  }

  function describeVector() {
    const spec = schema().vectors[vectorName.value];
    vector.placeholder = spec ? `[0.1, 0.2, …] with ${spec.dim} numbers` : "This collection has no vectors";
  }

  function findSimilar(hit) {
    [like.value, vector.value, more.open] = [hit.id_json, "", true];
    like.focus();
    search();
  }

  async function search() {
    const [turn, began] = [++searches, performance.now()];
    const given = (control) => (!control.disabled && control.value.trim()) || undefined;
    const searched = schema().texts[textIndex.value]?.fields ?? [];
    const shown = await api.search({
      collection: collection.value, text: given(text), vector: given(vector), like: given(like),
      filter: given(filter), limit: Number(limit.value),
      text_index: textIndex.value, vector_name: vectorName.value,
    }).then(
      (found) => hits(found, performance.now() - began, searched, !like.disabled && findSimilar),
      (error) => [notice("bad", error.message)]);
    if (turn === searches) results.replaceChildren(...shown);
  }

  chooseCollection();
  return [form, results];
}

const options = (names) => names.map((name) => el("option", { value: name }, name || "(default)"));

function hits({ rankings, hits, fusion_constant }, millis, searched, findSimilar) {
  if (!hits.length) return [empty("No hits", "Try other words, or a wider filter.")];
  const method = rankings.length > 1
    ? `Each ranking gives a hit 1 / (${fusion_constant} + its rank there), and the sum is its score.`
    : `Ranked by ${rankings[0].measure}.`;
  const best = Math.max(...hits.map((hit) => hit.score));
  const item = (hit, at) =>
    el("li.hit",
      el("span.rank", at + 1),
      el("div",
        el("header",
          el("h2.code", hit.id),
          findSimilar && el("button.quiet",
            { "aria-label": `Similar to ${hit.id}`, onclick: () => findSimilar(hit) }, "Similar")),
        payload(hit.fields, searched)),
      why(hit, rankings, best));
  return [
    el("p.hint", `${plural(hits.length, "hit")} in ${duration(millis / 1000)}. ${method}`),
    el("ol.card.hits", hits.map(item)),
  ];
}

/** The fields that were searched come first. */
function payload(fields, searched) {
  const place = ({ name }) => (searched.includes(name) ? searched.indexOf(name) : searched.length);
  return el("dl.payload", [...fields].sort((a, b) => place(a) - place(b))
    .map(({ name, text }) => [el("dt", name), el("dd", { dir: "auto" }, text)]));
}

function why(hit, rankings, best) {
  const colour = (index) => (rankings[index].kind === "words" ? 0 : 1);
  const lines = rankings.map(({ kind, measure }, index) => {
    const part = hit.contributions.find(({ ranking }) => ranking === index);
    return el("li",
      el("span", swatch(colour(index)), part ? `#${part.rank} by ${kind}` : `not found by ${kind}`,
        part && el("span.hint", ` · ${measure} ${score(part.score)}`)),
      part && rankings.length > 1 && el("span", `+${score(part.earned)}`));
  });
  const shares = hit.contributions.map((part) => [part.earned / best, colour(part.ranking)]);
  return el("div.why",
    el("p", el("span.hint", "Score"), el("b", score(hit.score))),
    best > 0 && bar(...shares),
    el("ul", lines));
}
