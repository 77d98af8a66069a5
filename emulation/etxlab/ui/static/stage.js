// The panes, and the loop that draws them. Nothing is drawn while nothing changes.

import { camera } from "./camera.js";
import { byId, element } from "./dom.js";
import { addNode } from "./gestures.js";
import { Pane } from "./pane.js";
import { aimAt, forgetPlaces, glide, partOverlapping } from "./places.js";
import { state, watch } from "./store.js";
import { LINE_SYMBOLS, SYMBOLS, icon } from "./symbols.js";

const ZOOM = 1.3;
const FOLLOW = 0.08; // of the way, each time that moving nodes have moved
let panes = [];
let stale = false; // the maps must be drawn again
let spacingM = 1;
let framedAs = null;
let drawnPaths = "";
let lastFrame = 0;
let promised = []; // places of nodes that were asked for, and have not come yet

const redraw = () => (stale = true);
const resizes = new ResizeObserver(() => (camera.framed ? fit() : zoom(1)));

function measure() {
  const { clientWidth, clientHeight } = panes[0].field;
  Object.assign(camera, { width: clientWidth, height: clientHeight });
}

/** `share` is how much of the way to go. */
function fit(share = 1) {
  const { nodes, links } = state.world;
  measure();
  const at = new Map(nodes.map((node) => [node.name, node]));
  const length = ({ a, b }) => Math.hypot(at.get(a).x - at.get(b).x, at.get(a).y - at.get(b).y);
  const lengths = links.map(length).sort((a, b) => a - b);
  spacingM += share * ((lengths[lengths.length >> 1] || 200) - spacingM);
  camera.fit(nodes, spacingM, share);
  redraw();
}

function zoom(factor) {
  measure();
  camera.zoom(factor);
  redraw();
}

function buildPanes() {
  resizes.disconnect();
  panes = state.lanes.map((_, lane) => new Pane(lane, redraw));
  byId("panes").replaceChildren(...panes.map((pane) => pane.root));
  resizes.observe(panes[0].field);
  forgetPlaces();
  [framedAs, promised] = [null, []];
}

function showWorld() {
  aimAt(state.world.nodes);
  for (const pane of panes) pane.showNodes();
  const framing = String(state.world.layout);
  if (framing !== framedAs && (framedAs === null || camera.framed)) fit();
  framedAs = framing;
  const { nodes } = state.world;
  if (camera.framed && nodes.some((node) => node.moving)) fit(state.clock.warming || !nodes.every(isInView) ? 1 : FOLLOW);
  const come = promised.filter((spot) => nodes.some((node) => apart(node, spot) < 1));
  promised = promised.filter((spot) => !come.includes(spot));
  if (!come.every(isInView)) fit();
  redraw();
}

function showLanes() {
  for (const pane of panes) pane.showScore();
  const paths = JSON.stringify(state.lanes.map(({ paths, why }) =>
    [...paths, ...(why?.candidates ?? [])].map((path) => path.nodes)));
  if (paths !== drawnPaths) redraw();
  drawnPaths = paths;
}

function launch({ flights }) {
  for (const pane of panes) {
    if (!state.options.playing) pane.air.clear(); // a step shows its one message alone
    pane.air.launch(flights.filter(({ lane }) => lane === pane.lane), state.clock.crossing_s * 1000);
  }
}

function frame(now) {
  requestAnimationFrame(frame);
  const elapsedMs = now - lastFrame;
  lastFrame = now;
  if (glide(now, elapsedMs)) stale = true;
  if (stale) {
    camera.sizeNodes(spacingM);
    partOverlapping();
  }
  for (const pane of panes) {
    if (stale) pane.drawMap();
    if (!pane.air.busy && !stale) continue;
    pane.air.advance(elapsedMs, !state.options.playing && !state.clock.resting);
    pane.drawAir();
  }
  stale = false;
}

const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

function isInView(spot) {
  const { x, y } = camera.toScreen(spot);
  return Math.min(x, y - camera.nodePx, camera.width - x, camera.height - y) > camera.nodePx / 2;
}

/** At a link's length from some node and clear of all: in view if it can be, and near the middle. */
function addAtFreePlace() {
  const taken = [...state.world.nodes, ...promised];
  const stepM = 0.9 * (state.network.radio?.clear || spacingM);
  const turns = Array.from({ length: 12 }, (_, turn) => (turn * Math.PI) / 6);
  const spots = taken
    .flatMap(({ x, y }) => turns.map((turn) => ({ x: x + stepM * Math.cos(turn), y: y + stepM * Math.sin(turn) })))
    .filter((spot) => taken.every((node) => apart(node, spot) > 0.9 * stepM));
  const cost = (spot) => apart(spot, camera) + (isInView(spot) ? 0 : 10 * stepM);
  const spot = spots.sort((a, b) => cost(a) - cost(b))[0] ?? { x: camera.x, y: camera.y };
  promised.push(spot);
  addNode(spot);
}

function showLegend() {
  const entry = (symbol, wide) => element("li", {}, icon(symbol, wide), symbol.label);
  const kinds = state.network.real
    ? ["request", "reply", "discarded"]
    : ["request", "reply", "error", "data", "probe", "other", "lost", "discarded"];
  byId("legend").replaceChildren(
    ...kinds.map((kind) => entry(SYMBOLS[kind], false)),
    ...Object.values(LINE_SYMBOLS).map((symbol) => entry(symbol, true)),
  );
}

watch(["run"], showLegend);
watch(["run"], buildPanes);
watch(["run", "world", "options", "link", "ends", "network"], showWorld);
watch(["run", "lanes", "network"], showLanes);
watch(["flights"], launch);
byId("add-node").onclick = addAtFreePlace;
byId("fit").onclick = () => fit();
byId("zoom-in").onclick = () => zoom(ZOOM);
byId("zoom-out").onclick = () => zoom(1 / ZOOM);
requestAnimationFrame(frame);
