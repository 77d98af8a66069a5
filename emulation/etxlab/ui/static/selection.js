// What the viewer is looking at: a node, a link, a path, or nothing.

import { command } from "./connection.js";
import { state, update } from "./store.js";

export function selectNode(node) {
  update({ link: null });
  command("options", { node });
}

export function selectLink(a, b) {
  update({ link: [a, b] });
  command("options", { node: a }); // for that end's own measurement of the link
}

/** `flow` is its number, or -1 for the last single packet. */
export function selectPath(flow) {
  update({ link: null });
  command("options", { node: null, why: flow });
}

export const selectedNode = () => (state.link ? null : state.options.node);

/** `end` is 0 for the source, 1 for the destination. Picking the other end swaps the two. */
export function pickEnd(end, name) {
  const ends = [...state.ends];
  if (ends[1 - end] === name) ends[1 - end] = ends[end];
  ends[end] = name;
  update({ ends });
}
