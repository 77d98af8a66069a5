// The panes, and the loop that draws them. Nothing is drawn while nothing changes.

import { camera } from "./camera.js";
import { byId, element } from "./dom.js";
import { addNode } from "./gestures.js";
import { Pane } from "./pane.js";
import { aimAt, forgetPlaces, glide } from "./places.js";
import { state, watch } from "./store.js";
import { LINE_SYMBOLS, SYMBOLS, icon } from "./symbols.js";

const ZOOM = 1.3;
let panes = [];
let stale = false; // the maps must be drawn again
let spacingM = 1;
let framedAs = null;
let drawnPaths = "";
let lastFrame = 0;

const redraw = () => (stale = true);
const resizes = new ResizeObserver(() => (camera.framed ? fit() : zoom(1)));

function measure() {
  const { clientWidth, clientHeight } = panes[0].field;
  Object.assign(camera, { width: clientWidth, height: clientHeight });
}

function fit() {
  const { nodes, links, area } = state.world;
  measure();
  camera.fit([...nodes, ...(area ?? []).map(([x, y]) => ({ x, y }))]);
  const at = new Map(nodes.map((node) => [node.name, node]));
  const length = ({ a, b }) => Math.hypot(at.get(a).x - at.get(b).x, at.get(a).y - at.get(b).y);
  const lengths = links.map(length).sort((a, b) => a - b);
  spacingM = lengths[lengths.length >> 1] ?? 200;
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
  framedAs = null;
}

function showWorld() {
  aimAt(state.world.nodes);
  for (const pane of panes) pane.showNodes();
  const framing = JSON.stringify([state.world.area, state.world.layout]);
  if (framing !== framedAs && (framedAs === null || camera.framed)) fit();
  framedAs = framing;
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
  if (stale) camera.sizeNodes(spacingM);
  for (const pane of panes) {
    if (stale) pane.drawMap();
    if (!pane.air.busy && !stale) continue;
    pane.air.advance(elapsedMs, !state.options.playing && !state.clock.resting);
    pane.drawAir();
  }
  stale = false;
}

/** Of the places in view at a link's length from some node, the one farthest from all nodes. */
function freePlace() {
  const { nodes } = state.world;
  const reachM = state.network.radio?.clear || spacingM;
  const turns = Array.from({ length: 12 }, (_, turn) => (turn * Math.PI) / 6);
  const spots = nodes.flatMap(({ x, y }) =>
    turns.map((turn) => ({ x: x + 0.9 * reachM * Math.cos(turn), y: y + 0.9 * reachM * Math.sin(turn) })));
  const worth = (spot) => {
    const { x, y } = camera.toScreen(spot);
    const inView = Math.min(x, y - camera.nodePx, camera.width - x, camera.height - y) > camera.nodePx;
    const room = Math.min(...nodes.map((node) => Math.hypot(node.x - spot.x, node.y - spot.y)));
    return room - (inView ? 0 : reachM) - Math.hypot(spot.x - camera.x, spot.y - camera.y) / 20;
  };
  return spots.map((spot) => [worth(spot), spot]).reduce((a, b) => (b[0] > a[0] ? b : a))[1];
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
byId("add-node").onclick = () => addNode(freePlace());
byId("fit").onclick = fit;
byId("zoom-in").onclick = () => zoom(ZOOM);
byId("zoom-out").onclick = () => zoom(1 / ZOOM);
requestAnimationFrame(frame);
