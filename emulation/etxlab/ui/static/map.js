// The still part of the picture: links, their ETX, the paths in use and a node's radio range.

import { camera } from "./camera.js";
import { decimal } from "./dom.js";
import { screenPlaceOf } from "./places.js";
import { selectedNode } from "./selection.js";
import { linkBetween, state } from "./store.js";
import { COLOURS, SYMBOLS } from "./symbols.js";

const LOSSY_ETX = 1.05;
const POOR_ETX = 5;
const LABEL = { width: 30, height: 15 };
const PATH_LABEL_PX = 16;
const REACH_PX = 9; // how near a click must be to a link
const PATH_COLOURS = [SYMBOLS.data.colour, "#7b4fc9", "#b07a00", "#0a7ea4"];

export const pathColour = (flow) => PATH_COLOURS[(flow ?? 0) % PATH_COLOURS.length];

export function drawMap(context, { paths, why }) {
  const segments = state.world.links.map(segmentOf);
  drawRange(context);
  const chosen = state.link && linkBetween(...state.link);
  if (chosen) strokeAll(context, [segmentOf(chosen)], `${COLOURS.selected}40`, 16);
  for (const path of paths) drawPath(context, path);
  const styled = new Map(Object.values(STYLES).map((style) => [style, []]));
  for (const segment of segments) styled.get(styleOf(segment.link)).push(segment);
  const thinning = camera.nodePx < 22 ? 0.6 : 1;
  for (const [{ colour, width, dashes }, some] of styled) {
    strokeAll(context, some, colour, width * thinning, dashes);
  }
  drawRival(context, why?.candidates[1]?.nodes ?? []);
  drawLabels(context, segments, paths);
}

export function linkAt(point) {
  let [best, least] = [null, REACH_PX];
  for (const { link, from, to } of state.world.links.map(segmentOf)) {
    const [dx, dy] = [to.x - from.x, to.y - from.y];
    const along = ((point.x - from.x) * dx + (point.y - from.y) * dy) / (dx * dx + dy * dy);
    const share = Math.min(Math.max(along, 0), 1);
    const distance = Math.hypot(from.x + dx * share - point.x, from.y + dy * share - point.y);
    if (distance < least) [best, least] = [link, distance];
  }
  return best;
}

const STYLES = {
  dead: { colour: "#c3cbd5", width: 1.5, dashes: [1.5, 5] },
  poor: { colour: "#aeb7c3", width: 1.3, dashes: [3, 5] },
  lossy: { colour: COLOURS.link, width: 1.7, dashes: [6, 4] },
  clean: { colour: COLOURS.link, width: 2, dashes: [] },
};

function styleOf({ etx, unmeasured }) {
  if (unmeasured) return STYLES.clean;
  if (etx === null) return STYLES.dead;
  if (etx < LOSSY_ETX) return STYLES.clean;
  return etx < POOR_ETX ? STYLES.lossy : STYLES.poor;
}

const segmentOf = (link) => ({ link, from: screenPlaceOf(link.a), to: screenPlaceOf(link.b) });

function strokeAll(context, segments, colour, width, dashes = []) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.setLineDash(dashes);
  for (const { from, to } of segments) {
    context.beginPath(); // many short paths rasterise faster than one that spans the canvas
    context.moveTo(from.x, from.y);
    context.lineTo(to.x, to.y);
    context.stroke();
  }
  context.setLineDash([]);
}

function drawPath(context, { flow, nodes }) {
  const points = nodes.map(screenPlaceOf);
  if (points.includes(undefined)) return;
  Object.assign(context, { strokeStyle: `${pathColour(flow)}66`, lineJoin: "round" });
  context.lineWidth = Math.max(camera.nodePx * 0.36, 8);
  context.beginPath();
  for (const { x, y } of points) context.lineTo(x, y);
  context.stroke();
}

function drawRival(context, nodes) {
  const points = nodes.map(screenPlaceOf);
  if (points.includes(undefined)) return;
  context.lineCap = "round";
  strokeAll(context, points.slice(1).map((to, index) => ({ from: points[index], to })), COLOURS.selected, 5, [0, 10]);
  context.lineCap = "butt";
}

function drawRange(context) {
  const [centre, radio] = [screenPlaceOf(selectedNode()), state.network.radio];
  if (!centre || !radio) return;
  for (const metres of [radio.range, radio.clear]) {
    context.fillStyle = `${COLOURS.selected}09`;
    context.beginPath();
    const radius = metres * camera.scale;
    context.ellipse(centre.x, centre.y, radius * camera.stretch.x, radius * camera.stretch.y, 0, 0, 2 * Math.PI);
    context.fill();
  }
}

/** Labels go where there is room: first on the selection's links, then on the paths in use. */
function drawLabels(context, segments, paths) {
  const pairs = (nodes) => nodes.slice(1).map((name, index) => [nodes[index], name].sort().join("/"));
  const used = new Set(paths.flatMap(({ nodes }) => pairs(nodes)));
  const rank = ({ link: { a, b } }) =>
    2 * [a, b].includes(state.options.node) + used.has([a, b].sort().join("/"));
  const taken = state.world.nodes.map(({ name }) => screenPlaceOf(name));
  const crowded = camera.nodePx < 22 || (segments.length > 2.5 * taken.length && camera.framed);
  Object.assign(context, { textAlign: "center", textBaseline: "middle" });
  const ranked = segments.map((segment) => [rank(segment), segment]).sort(([a], [b]) => b - a);
  for (const [importance, { link, from, to }] of ranked) {
    if (link.unmeasured || (crowded && !importance)) continue;
    const at = besideMiddle(from, to, importance % 2 ? PATH_LABEL_PX : 0, Boolean(link.rate));
    const clashes = ({ x, y }) =>
      Math.abs(x - at.x) < LABEL.width - 6 && Math.abs(y - at.y) < LABEL.height + 2;
    if (taken.some(clashes)) continue;
    taken.push(at);
    drawLabel(context, link, at);
  }
}

/** On a path in use, a label stands above the link, clear of the packets. */
function besideMiddle(from, to, asidePx, wide) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const share = ((Math.sign(Math.round(dx)) || Math.sign(dy)) * asidePx) / (Math.hypot(dx, dy) || 1);
  return { x: (from.x + to.x) / 2 + dy * share * (wide ? 3.6 : 1.25), y: (from.y + to.y) / 2 - dx * share };
}

function drawLabel(context, link, { x, y }) {
  const rate = link.rate && camera.nodePx > 28 ? ` · ${link.rate}` : "";
  const text = link.loss?.every((share) => share === 1) ? "cut" : decimal(link.etx) + rate;
  const plain = styleOf(link) === STYLES.clean;
  context.font = `${plain ? 400 : 650} 11px Inter, system-ui, sans-serif`;
  const width = context.measureText(text).width + 8;
  context.fillStyle = COLOURS.ground;
  context.beginPath();
  context.roundRect(x - width / 2, y - LABEL.height / 2, width, LABEL.height, 7);
  context.fill();
  context.fillStyle = plain ? COLOURS.muted : COLOURS.ink;
  context.fillText(text, x, y + 0.5);
}
