// The event list. It follows the newest line, unless the viewer has scrolled up to read.

import { byId, element, setText } from "./dom.js";
import { selectedNode } from "./selection.js";
import { state, watch } from "./store.js";
import { SYMBOLS, icon } from "./symbols.js";

const KEPT = 3000;
const SHOWN = 150;
const PAINT_MS = 120; // a flood in a large mesh makes lines faster than anyone reads
const list = byId("lines");
let lines = [];
let unpainted = [];
let only = null; // the node whose lines are shown
let timer = null;

function item({ at, lane, node, text, mark }) {
  const { titles } = state.network;
  const tag = titles.length > 1 && element("span", { className: "tag" }, titles[lane]);
  const sentence = element("span", {}, tag, element("b", {}, node), ` ${text}`);
  const time = element("time", {}, at.toFixed(at < 100 ? 3 : 1));
  return element("li", { className: mark }, time, icon(SYMBOLS[mark]), sentence);
}

function paint() {
  timer = null;
  const following = list.scrollHeight - list.scrollTop - list.clientHeight < 40;
  list.append(...unpainted.filter(({ node }) => only === null || node === only).slice(-SHOWN).map(item));
  unpainted = [];
  while (list.children.length > (following ? SHOWN : KEPT)) list.firstChild.remove();
  if (following) list.scrollTop = list.scrollHeight;
  byId("no-events").hidden = list.children.length > 0;
}

function show(changes) {
  if (changes.run) lines = [];
  lines = [...lines, ...(changes.lines ?? [])].slice(-KEPT);
  unpainted.push(...(changes.lines ?? []));
  if (changes.run || only !== selectedNode()) {
    only = selectedNode();
    setText(byId("events-title"), only === null ? "What the nodes decide" : `What ${only} decides`);
    list.replaceChildren();
    unpainted = [...lines];
  }
  timer ??= setTimeout(paint, PAINT_MS);
}

watch(["run", "lines", "options", "link"], show);
new ResizeObserver(() => (list.scrollTop = list.scrollHeight)).observe(list);
