// Signs in, moves between the pages and keeps the open one fresh.
//
// A page has a `title`, an `about` and a `mount(root, session)`, which may return a function that
// refreshes it. Nothing is asked of the node while the tab is hidden.

import * as actors from "./actors.js";
import * as api from "./api.js";
import { el } from "./dom.js";
import * as keys from "./keys.js";
import * as overview from "./overview.js";
import * as search from "./search.js";
import * as storage from "./storage.js";
import * as traffic from "./traffic.js";

const PAGES = new Map(Object.entries({ overview, actors, storage, keys, search }));
const THEMES = ["auto", "light", "dark"];
const REFRESH_MS = 2000;

const find = (selector) => document.querySelector(selector);
let session = null;
/** Ends the refreshing of the open page. */
let leave = () => {};

async function signIn(token) {
  try {
    session = await api.signIn(token);
  } catch (error) {
    return showDoor(error.message);
  }
  find("#token").value = "";
  find("#session").textContent = `Role: ${session.role} · v${session.version}`;
  [find("#door").hidden, find("#shell").hidden] = [true, false];
  openPage();
}

function showDoor(reason = "") {
  session = null;
  leave();
  api.signOut();
  find("dialog")?.close();
  find("#page").replaceChildren();
  find("#refusal").textContent = reason;
  [find("#door").hidden, find("#shell").hidden] = [false, true];
  find("#token").focus();
}

function openPage() {
  if (!session) return;
  leave();
  const asked = location.hash.slice(1);
  const name = PAGES.has(asked) ? asked : "overview";
  const page = PAGES.get(name);
  for (const link of find("nav").children) {
    link.setAttribute("aria-current", link.hash === `#${name}` ? "page" : "false");
  }
  document.title = `${page.title} · ClewDB`;
  find("#title").textContent = page.title;
  find("#about").textContent = page.about;
  find("#title").focus();
  const root = el("div.stack");
  find("#page").replaceChildren(root);
  leave = keepFresh(page.mount(root, session));
}

function keepFresh(refresh) {
  let open = true;
  (async () => {
    while (open) {
      if (!document.hidden) {
        // A page is worth showing even without its plots.
        const sampling = await traffic.sample().catch((error) => error);
        const failure = (await refresh?.().catch((error) => error)) ?? sampling;
        const trouble = failure ? `${failure.message} What you see may be out of date.` : "";
        if (open && find("#trouble").textContent !== trouble) find("#trouble").textContent = trouble;
      }
      await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    }
  })();
  return () => (open = false);
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  localStorage.setItem("clewdb-theme", theme);
  find("#theme").textContent = `Theme: ${theme}`;
  find("#theme").onclick = () => setTheme(THEMES[(THEMES.indexOf(theme) + 1) % THEMES.length]);
}

setTheme(localStorage.getItem("clewdb-theme") ?? "auto");
find("nav").append(...[...PAGES].map(([name, page]) => el("a", { href: `#${name}` }, page.title)));
find("#sign-out").onclick = () => showDoor();
find("#door form").onsubmit = (event) => {
  event.preventDefault();
  signIn(find("#token").value.trim());
};
addEventListener("hashchange", openPage);
api.whenRefused(showDoor);
if (api.savedToken()) signIn(api.savedToken());
else showDoor();
