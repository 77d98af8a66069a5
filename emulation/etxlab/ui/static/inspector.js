// The panel for whatever is selected. It is built once, then refreshed, so that focus stays put.

import { byId, element } from "./dom.js";
import { linkPanel } from "./link-panel.js";
import { nodePanel } from "./node-panel.js";
import { selectNode, selectedNode } from "./selection.js";
import { nodeNamed, state, watch } from "./store.js";

const root = byId("inspector");
let panel = null;
let builtFor = "";

function show({ run }) {
  if (run) state.link = null;
  const names = state.link ?? [selectedNode()];
  const subject = names.every(nodeNamed) ? names : [];
  const key = JSON.stringify([state.run, state.network.metrics, subject]);
  if (key !== builtFor) build(subject);
  builtFor = key;
  panel?.refresh();
}

function build(subject) {
  panel = [() => null, nodePanel, linkPanel][subject.length](...subject);
  if (panel === null) {
    const what = state.network.real ? "its measurements" : "its loss";
    const hint = `Click a node for its tables, or a link for ${what}.`;
    return root.replaceChildren(element("p", { className: "hint" }, hint));
  }
  const hadFocus = root.contains(document.activeElement);
  const close = element("button", { className: "quiet icon", ariaLabel: "Close" }, "×");
  close.onclick = () => selectNode(null);
  const head = element("div", { className: "row" },
    element("h2", {}, panel.title), element("span", { className: "hint" }, panel.note), close);
  root.replaceChildren(head, ...panel.parts);
  return hadFocus && close.focus();
}

watch(["run", "world", "lanes", "options", "link", "network"], show);
