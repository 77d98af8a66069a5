// The WebSocket: commands go out, and updates come in.

import { byId } from "./dom.js";
import { complain, inform } from "./notices.js";
import { update } from "./store.js";

const RETRY_MS = 1500;
let socket;

/** The token is in the address that `etxlab ui` prints. */
const withToken = (path) => `${path}${path.includes("?") ? "&" : "?"}token=${encodeURIComponent(location.hash.slice(1))}`;

export function connect() {
  socket = new WebSocket(`ws://${location.host}${withToken("/live")}`);
  socket.onopen = () => showOffline(false);
  socket.onmessage = ({ data }) => {
    const { problem, notices, ...changes } = JSON.parse(data);
    update(changes);
    if (problem) complain(problem);
    notices?.forEach(inform);
  };
  socket.onclose = () => {
    showOffline(true);
    setTimeout(connect, RETRY_MS);
  };
}

export function command(name, details = {}) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ do: name, ...details }));
}

/** Commands that carry the same gesture are undone as one. */
export const newGesture = () => String(Math.random());

/** The response, or null after telling the viewer what went wrong. */
export async function request(path, options) {
  try {
    const response = await fetch(withToken(path), options);
    if (response.ok) return response;
    complain(await response.text());
  } catch {
    complain("The workbench did not answer. Check that etxlab ui is still running.");
  }
  return null;
}

function showOffline(offline) {
  byId("offline").hidden = !offline;
  document.body.classList.toggle("is-offline", offline);
}
