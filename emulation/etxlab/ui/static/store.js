// The server's latest word on each section, and the few choices that only this page knows.

export const state = {
  run: null, network: null, world: null, lanes: null, clock: null, options: null, guide: null,
  history: null, message: null,
  ends: [null, null], // the nodes picked for sending
  link: null, // the selected link's two nodes
};

const watchers = [];

/** Calls `react(changes)` whenever an update holds one of `keys`. */
export function watch(keys, react) {
  watchers.push({ keys, react });
}

export function update(changes) {
  for (const key in changes) if (key in state) state[key] = changes[key];
  for (const { keys, react } of watchers) {
    if (keys.some((key) => key in changes) && state.run) react(changes);
  }
}

export const nodeNamed = (name) => state.world.nodes.find((node) => node.name === name);

export const linkBetween = (a, b) =>
  state.world.links.find((link) => [link.a, link.b].includes(a) && [link.a, link.b].includes(b));
