// Every call to the node, and the token that goes with it. Paths are relative, so that the console
// also works behind a proxy's prefix.

const TOKEN = "clewdb-token";
const TIMEOUT_MS = 30_000;

let token = sessionStorage.getItem(TOKEN);
let refused = () => {};

export const savedToken = () => token;

/** `handler` is called, with the reason, when the token stops being good. */
export const whenRefused = (handler) => (refused = handler);

export async function signIn(candidate) {
  if (!/^[!-~]+$/.test(candidate)) throw new Error("A token is one word that starts with clew1_.");
  token = candidate;
  const session = await json("console/api/session");
  sessionStorage.setItem(TOKEN, candidate);
  return session;
}

export function signOut() {
  token = null;
  sessionStorage.removeItem(TOKEN);
}

async function call(path, options) {
  // A refresh may outlive its session, and its refusal would hide why that ended.
  if (!token) throw new Error("You are signed out.");
  const sent = token;
  const headers = { authorization: `Bearer ${sent}` };
  const reply = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MS) })
    .catch(() => Promise.reject(new Error("The node does not answer.")));
  if (reply.ok) return reply;
  const failure = await reply.json().catch(() => ({}));
  const cause = failure.status?.error ?? `the reply has status ${reply.status}`;
  const message = `${cause.charAt(0).toUpperCase()}${cause.slice(1)}.`;
  if (reply.status === 401 && sent === token) refused(message);
  throw Object.assign(new Error(message), { kind: failure.kind });
}

const json = async (path, options) => (await call(path, options)).json();

export const status = () => json("admin/status");
export const actors = () => json("admin/actors");
export const storage = () => json("admin/storage");
export const kill = (path) => call(`admin/actors/kill?${new URLSearchParams({ path })}`, { method: "POST" });
export const metrics = async () => (await call("metrics")).text();
export const scan = (query) => json(`kv?${new URLSearchParams(query)}`);
export const collections = () => json("console/api/collections");
export const search = (query) => json("console/api/search", { method: "POST", body: JSON.stringify(query) });
