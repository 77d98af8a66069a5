// The panel for whatever is selected. It is built once, then refreshed, so that focus stays put.

import { byId, element } from "./dom.js";
import { linkPanel } from "./link-panel.js";
import { messagePanel } from "./message-panel.js";
import { nodePanel } from "./node-panel.js";
import { selectNode, selectedNode } from "./selection.js";
import { nodeNamed, state, watch } from "./store.js";
import { whyPanel } from "./why-panel.js";

const root = byId("inspector");
const more = byId("more");
let panel = null;
let builtFor = "";

/** The function that makes the panel, and its arguments. */
function subject() {
  if (state.link?.every(nodeNamed)) return [linkPanel, ...state.link];
  if (nodeNamed(selectedNode())) return [nodePanel, selectedNode()];
  if (state.options.why !== null) return [whyPanel, state.options.why];
  return state.message ? [messagePanel, state.message] : [() => null];
}

function show({ run }) {
  if (run) state.link = null;
  const [make, ...about] = subject();
  const key = JSON.stringify([state.run, state.network.metrics, make.name, about]);
  if (key !== builtFor) build(make(...about));
  builtFor = key;
  panel?.refresh();
  offerMore();
}

function build(made) {
  panel = made;
  root.scrollTop = 0;
  if (panel === null) {
    const what = state.network.real ? "its measurements" : "its loss";
    const hint = `Click a node for its tables, or a link for ${what}.`;
    return root.replaceChildren(element("p", { className: "hint" }, hint));
  }
  const hadFocus = root.contains(document.activeElement);
  const close = element("button", { className: "quiet icon", ariaLabel: "Close" }, "×");
  close.onclick = () => selectNode(null);
  const head = element("div", { className: "row" },
    element("h2", {}, panel.title), element("span", { className: "hint" }, panel.note), !panel.lasting && close);
  root.replaceChildren(head, ...panel.parts);
  return hadFocus && close.focus();
}

/** Many systems hide scroll bars, and a table that is cut between two rows looks whole. */
function offerMore() {
  more.hidden = root.scrollHeight - root.scrollTop - root.clientHeight < 12;
}

watch(["run", "world", "lanes", "options", "link", "network", "message"], show);
root.onscroll = offerMore;
new ResizeObserver(offerMore).observe(root);
more.onclick = () => root.scrollBy({ top: root.clientHeight * 0.7 });
