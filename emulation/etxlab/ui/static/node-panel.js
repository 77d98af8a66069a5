// A node's sequence number, routes and neighbours, and what can be done to it.

import { command } from "./connection.js";
import { button, decimal, element, percent, setText } from "./dom.js";
import { pickEnd, selectLink } from "./selection.js";
import { nodeNamed, state } from "./store.js";
import { LiveTable, mark } from "./table.js";

const ETX = { title: "ETX", text: ({ etx }) => decimal(etx), measured: true };
const ROUTES = [
  { title: "Route to", text: (route) => route.destination },
  { title: "Next hop", text: (route) => route.next_hop },
  { title: "Hops", text: (route) => String(route.hops) },
  ETX,
  { title: "Seq.", text: (route) => String(route.sequence), help: "The destination’s sequence number: higher is newer" },
  { title: "Expires", text: (route) => `${Math.round(route.expires_in_s)} s`, quiet: true },
];
const NEIGHBOURS = [
  { title: "Neighbour", text: (neighbour) => neighbour.address },
  { title: "Link", text: ({ usable }) => (usable ? "up" : "down") },
  { title: "It hears", text: (n) => percent(n.forward_delivery), measured: true, quiet: true, help: "The share of this node’s probes that reach it" },
  { title: "Is heard", text: (n) => percent(n.reverse_delivery), measured: true, quiet: true, help: "The share of its probes that reach this node" },
  ETX,
];

export function nodePanel(name) {
  const lanes = state.lanes.map((_, lane) => laneTables(name, lane));
  const power = button("", () => command("power", { node: name, on: !nodeNamed(name).on }));
  const wander = button("", () => command("wander", { node: name, on: !nodeNamed(name).moving }));
  const others = state.world.nodes.filter((node) => node.name !== name);
  const linkTo = element("select", { ariaLabel: "Link to", onchange: () => selectLink(name, linkTo.value) },
    new Option("Link to…", ""), ...others.map((node) => new Option(node.name, node.name)));
  const actions = element("div", { className: "row wrap simulated" },
    button("Send from here", () => pickEnd(0, name)), button("Send to here", () => pickEnd(1, name)),
    linkTo, power, wander, button("Remove", () => command("remove_node", { node: name })));
  return {
    title: `Node ${name}`,
    note: nodeNamed(name).address === name ? "" : nodeNamed(name).address,
    parts: [actions, ...lanes.map((lane) => lane.root)],
    refresh() {
      const node = nodeNamed(name);
      setText(power, node.on ? "Switch off" : "Switch on");
      setText(wander, node.moving ? "Stop moving" : "Set moving");
      wander.hidden = !state.network.radio;
      for (const lane of lanes) lane.refresh(node);
    },
  };
}

function laneTables(name, lane) {
  const { metrics, titles } = state.network;
  const fitting = (columns) => columns.filter(({ measured }) => !measured || metrics[lane] !== "hops");
  const routes = new LiveTable(fitting(ROUTES), "None: a route is found when a packet needs it.");
  const neighbours = new LiveTable(fitting(NEIGHBOURS), "None heard.", (other) =>
    button(other, () => selectLink(name, other), "link"));
  const [sequence, status] = [element("b"), element("p", { className: "hint" })];
  const heading = titles.length > 1 && element("h3", {}, titles[lane]);
  const body = element("div", { className: "tables" },
    element("p", {}, "Sequence number ", sequence), routes.root, neighbours.root);
  return {
    root: element("div", { className: "tables" }, heading, status, body),
    refresh(node) {
      const { tables } = state.lanes[lane];
      body.hidden = tables?.node !== name;
      setText(status, describe(node, lane));
      status.hidden = status.textContent === "";
      if (body.hidden) return;
      if (![String(tables.sequence), ""].includes(sequence.textContent)) mark(sequence);
      setText(sequence, String(tables.sequence));
      routes.show(tables.routes);
      neighbours.show(tables.neighbors);
    },
  };
}

function describe(node, lane) {
  if (node.hearsay) return "Known only as a neighbour: the workbench is not attached to its daemon.";
  if (!node.on) return state.network.real ? "Its daemon does not answer." : "It is off, and its tables are gone.";
  return node.ready_in_s[lane] ? "It has just started, and waits until others have forgotten its old routes." : "";
}
