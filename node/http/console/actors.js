// The live supervision tree, in which an admin can kill an actor.

import * as api from "./api.js";
import { el, patch } from "./dom.js";
import { bytes, count } from "./format.js";
import { badge, confirm, figures, table } from "./widgets.js";

const TONES = { running: "good", starting: "warn", restarting: "warn", stopped: "bad" };

export const title = "Actors";
export const about = "This node's supervision tree. An actor that dies is restarted by its supervisor.";

export function mount(root, { role }) {
  const tree = el("div.stack");
  const outcome = el("p.notice.toast", { role: "status" });
  let dismissal;
  root.append(tree, outcome);

  async function kill(path) {
    const detail = "Its supervisor will restart it. Requests that it holds may fail.";
    if (!(await confirm(`Kill ${path}?`, detail, "Kill"))) return;
    outcome.textContent = await api.kill(path).then(() => `Killed ${path}.`, (error) => error.message);
    clearTimeout(dismissal);
    dismissal = setTimeout(() => outcome.replaceChildren(), 8000);
  }

  return async () => {
    const actors = await api.actors();
    const workers = actors.filter((actor) => !actor.supervisor);
    const total = (name) => workers.reduce((sum, actor) => sum + actor[name], 0);
    const running = workers.filter((actor) => actor.state === "running").length;
    const columns = [
      ["Actor"], ["State"], ["Queued", "number wide"], ["Restarts", "number"], ["Last failure", "wide"],
      ...(role === "admin" ? [[el("span.unseen", "Action"), "number"]] : []),
    ];
    patch(tree,
      figures(
        ["Running", `${running} of ${workers.length}`, "actors"],
        ["Queued", count(total("queued")), `requests, ${bytes(total("queued_bytes"))}`],
        ["Restarts", count(total("restarts")), "for any reason"],
        ["Crashes", count(total("crashes")), "failures that nobody asked for"]),
      el("section.card.tree",
        table(columns, actors.map((actor) => row(actor, role === "admin" && kill)))));
  };
}

function row(actor, kill) {
  const { path, state, supervisor, queued, restarts, trouble, last_failure } = actor;
  const [branch, ...rest] = path.split("/");
  const failure = () => [trouble && el("p.warn", trouble), last_failure && el("p.hint", last_failure)];
  const cells = [
    el("div.actor", { style: `--depth: ${rest.length > 0 ? 1 : 0}`, title: path },
      el("span", rest.join("/") || branch), el("div.narrow", failure())),
    badge(state, trouble ? "warn" : TONES[state] ?? "plain"),
    !supervisor && tally(queued),
    tally(restarts),
    failure(),
  ];
  if (kill) {
    const action = { "aria-label": `Kill ${path}`, onclick: () => kill(path) };
    cells.push(!supervisor && el("button.quiet", action, "Kill"));
  }
  return { key: path, kind: supervisor && "supervisor", cells };
}

const tally = (number) => el(number > 0 ? "b" : "span.hint", count(number));
