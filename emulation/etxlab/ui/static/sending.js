// Picking two nodes, sending between them, and the list of flows with their paths.

import { command } from "./connection.js";
import { button, byId, element, setChoices, setText } from "./dom.js";
import { pathColour } from "./map.js";
import { pickEnd, selectPath } from "./selection.js";
import { state, update, watch } from "./store.js";
import { LINE_SYMBOLS, icon } from "./symbols.js";

const lists = [byId("source"), byId("destination")];
let network = null;
let listedNames = 0; // when the ends were last suggested
let rows = [];
let listed = "";

/** The example's nodes, else the first flow's, else the two at the far left and right. */
function suggestedEnds() {
  if (state.guide?.ends.length) return state.guide.ends;
  const nodes = state.world.nodes.toSorted((a, b) => a.x + a.y / 9 - b.x - b.y / 9);
  const names = nodes.map((node) => node.name);
  const flow = state.network.flows.find(({ destination }) => names.includes(destination));
  return flow ? [flow.source, flow.destination] : [names[0] ?? null, names.at(-1) ?? null];
}

function showEnds() {
  const names = state.world.nodes.map((node) => node.name);
  const known = (ends) => ends.every((name) => names.includes(name));
  if (network !== state.run.network || (names.length && !known(state.ends)) || (names.length > listedNames && listedNames === 1)) {
    [network, listedNames] = [state.run.network, names.length];
    const ends = suggestedEnds();
    return update({ ends: known(ends) ? ends : [names[0] ?? null, names.at(-1) ?? null] });
  }
  return lists.forEach((list, end) => {
    setChoices(list, names);
    if (list.value !== state.ends[end]) list.value = state.ends[end];
  });
}

function makeRow(flow) {
  const title = flow
    ? [element("b", {}, `${flow.source} to ${flow.destination}`), ` at ${flow.rate}`]
    : [element("b", {}, "Last packet’s route")];
  const head = element("div", { className: "row" }, element("span", {}, ...title),
    icon({ ...LINE_SYMBOLS.path, colour: `${pathColour(flow?.id)}66` }, true),
    flow?.reserved && element("span", { className: "tag" }, "reserved"),
    button("Why this path?", () => selectPath(flow?.id ?? -1), "link"),
    flow && button("Stop", () => command("stop_flow", { flow: flow.id }), "link"));
  const ways = state.lanes.map(() => [element("span"), element("span")]);
  const lines = ways.map((parts) => element("div", { className: "way" }, ...parts));
  return { flow, ways, item: element("li", {}, head, ...lines) };
}

function describe(flow, path) {
  if (flow?.state === "waiting") return `starts at ${flow.start} s`;
  if (flow?.state === "ended") return "has ended";
  return path?.nodes.length ? path.nodes.join(" → ") : "no route";
}

function showFlows() {
  const { flows, titles } = state.network;
  const single = state.lanes.some(({ paths }) => paths.some(({ flow }) => flow === null));
  const wanted = JSON.stringify([flows, titles, single]);
  if (wanted !== listed) {
    listed = wanted;
    rows = [...flows, ...(single ? [null] : [])].map(makeRow);
    byId("flows").replaceChildren(...rows.map((row) => row.item));
  }
  for (const { flow, ways } of rows) {
    ways.forEach(([way, rate], lane) => {
      const path = state.lanes[lane].paths.find((each) => each.flow === (flow?.id ?? null));
      setText(way, (titles.length > 1 ? `${titles[lane]}: ` : "") + describe(flow, path));
      setText(rate, path?.rate && titles.length === 1 ? `${path.rate} arrives` : "");
    });
  }
}

const ends = () => ({ source: state.ends[0], destination: state.ends[1] });

watch(["run", "world", "ends"], showEnds);
watch(["network", "lanes"], showFlows);
watch(["network"], () => (byId("reserving").hidden = state.network.metrics.join() !== "ett"));
lists.forEach((list, end) => (list.onchange = () => pickEnd(end, list.value)));
byId("send").onclick = () => command("send", ends());
byId("start-flow").onclick = () => {
  const reserve = byId("reserve").checked && !byId("reserving").hidden;
  command("start_flow", { ...ends(), rate: byId("rate").value, reserve });
};
