// Delivery, delay and overhead against time, with a line for each lane. A point is one second.

import { byId, element, setText } from "./dom.js";
import { state, watch } from "./store.js";
import { COLOURS, icon } from "./symbols.js";

const LEAST_SPAN_S = 30;
const ROOMY_PX = 700; // in a lower window the network needs the room, until the viewer says otherwise
const MARGIN = { left: 36, right: 12, top: 7, bottom: 17 };
const FIGURES = [
  {
    title: "Delivered", unit: "%", top: 100,
    value: ({ delivered, lost }) => (delivered + lost ? (100 * delivered) / (delivered + lost) : null),
  },
  // A packet that waits for a search takes a hundred times as long, and would flatten the rest.
  { title: "Mean delay", unit: "ms", logarithmic: true, value: (point) => point.delay_ms },
  { title: "Overhead", unit: "B/s per node", value: (point) => point.control_bytes_per_s },
];
// The last lane has the last style, so that ETX looks the same alone and beside hop count.
const LINES = [
  { colour: "#b85c00", dashes: [4, 3], path: "M-13 0h6m4 0h6m4 0h6", stroke: 2.5 },
  { colour: COLOURS.selected, dashes: [], path: "M-13 0H13", stroke: 2.5 },
];
const lineOf = (lane) => LINES.at(lane - state.history.length);
const root = byId("charts");
const toggle = byId("show-charts");
let pointedAtS = null;

/** The least of 1, 2, 5, 10, 20… that is not below `value`. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return [1, 2, 5, 10].map((step) => step * power).find((round) => round >= value);
}

/** The values to mark, and the share of the height at which a value lies. */
function scaleOf({ top: fixed, logarithmic }, largest) {
  const top = fixed ?? roundUp(largest);
  if (!logarithmic) return { ticks: [0, top / 2, top], share: (value) => value / top };
  const decades = Math.max(Math.ceil(Math.log10(largest)), 1);
  const ticks = Array.from({ length: decades + 1 }, (_, power) => 10 ** power);
  return { ticks, share: (value) => Math.log10(Math.max(value, 1)) / decades };
}

function timeSpan() {
  const points = state.history[0] ?? [];
  const from = (points[0]?.at ?? Math.ceil(state.clock.now)) - 1;
  return [from, Math.max(points.at(-1)?.at ?? 0, from + LEAST_SPAN_S)];
}

class Chart {
  #canvas = element("canvas", { role: "img" });
  #readout = element("span", { className: "readout" });

  constructor(figure) {
    this.figure = figure;
    const name = element("span", {}, element("b", {}, figure.title), ` ${figure.unit}`);
    this.root = element("figure", {}, element("figcaption", {}, name, this.#readout), this.#canvas);
    this.#canvas.onpointermove = ({ offsetX }) => {
      const [from, to] = timeSpan();
      const share = (offsetX - MARGIN.left) / (this.#canvas.clientWidth - MARGIN.left - MARGIN.right);
      pointAt(Math.round(from + Math.min(Math.max(share, 0), 1) * (to - from)));
    };
    this.#canvas.onpointerleave = () => pointAt(null);
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = this.#canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    const series = state.history.map((points) => points.map((point) => [point.at, this.figure.value(point)]));
    const [from, to] = timeSpan();
    const { ticks, share } = scaleOf(this.figure, Math.max(1, ...series.flat().map(([, value]) => value)));
    const x = (at) => MARGIN.left + ((at - from) / (to - from)) * (width - MARGIN.left - MARGIN.right);
    const y = (value) => MARGIN.top + (1 - share(value)) * (height - MARGIN.top - MARGIN.bottom);
    drawAxes(context, { x, y, from, to, ticks, width });
    if (pointedAtS !== null) context.fillRect(x(pointedAtS), MARGIN.top, 1, y(0) - MARGIN.top);
    for (const lane of [...series.keys()].reverse()) drawLine(context, series[lane], lineOf(lane), x, y);
    this.#read(series);
  }

  /** The values under the pointer, else the latest. */
  #read(series) {
    const texts = series.map((points) => {
      const value = (pointedAtS === null ? points.at(-1) : points.find(([at]) => at === pointedAtS))?.[1];
      return value?.toFixed(0) ?? "–";
    });
    this.#readout.replaceChildren(...texts.map((text, lane) => {
      const number = element("b", {}, text);
      number.style.color = lineOf(lane).colour;
      return number;
    }));
    const values = texts.map((text, lane) => `${state.network.titles[lane]} ${text}`).join(", ");
    this.#canvas.ariaLabel = `${this.figure.title} over time, in ${this.figure.unit}: ${values}`;
  }
}

function drawAxes(context, { x, y, from, to, ticks, width }) {
  Object.assign(context, { font: "10px Inter, system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
  for (const value of ticks) {
    context.fillStyle = COLOURS.rule;
    context.fillRect(x(from), Math.round(y(value)), x(to) - x(from), 1);
    context.fillStyle = COLOURS.muted;
    context.fillText(value >= 10_000 ? `${value / 1000}k` : value, x(from) - 5, y(value));
  }
  const step = roundUp(((to - from) * 56) / width);
  context.textAlign = "center";
  for (let at = Math.ceil(from / step) * step; at <= to; at += step) {
    context.fillText(`${at} s`, Math.min(x(at), width - 16), y(0) + 11);
  }
}

/** A second with no value is a gap, and a value between two gaps is a dot. */
function drawLine(context, points, { colour, dashes }, x, y) {
  Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: 1.6, lineJoin: "round" });
  context.setLineDash(dashes);
  context.beginPath();
  const has = (index) => (points[index]?.[1] ?? null) !== null;
  points.forEach(([at, value], index) => {
    if (!has(index)) return;
    if (has(index - 1)) context.lineTo(x(at), y(value));
    else if (has(index + 1)) context.moveTo(x(at), y(value));
    else context.fillRect(x(at) - 2, y(value) - 2, 4, 4);
  });
  context.stroke();
}

const charts = FIGURES.map((figure) => new Chart(figure));
const key = element("ul");
const moment = element("li");

function pointAt(atS) {
  if (atS === pointedAtS) return;
  pointedAtS = atS;
  draw();
}

function draw() {
  if (!root.offsetParent || !state.history) return;
  const entries = state.history.map((_, lane) =>
    element("li", {}, icon(lineOf(lane), true), state.network.titles[lane]));
  setText(moment, pointedAtS === null ? "Last second" : `At ${pointedAtS} s`);
  key.replaceChildren(...entries, moment);
  for (const chart of charts) chart.draw();
}

root.append(...charts.map((chart) => chart.root), key);
// They follow the window's height until the user has chosen.
const roomy = matchMedia(`(min-height: ${ROOMY_PX}px)`);
roomy.onchange = () => {
  toggle.checked = roomy.matches;
  root.hidden = !roomy.matches;
};
roomy.onchange();
toggle.onchange = () => {
  roomy.onchange = null;
  root.hidden = !toggle.checked;
  root.scrollIntoView({ block: "nearest" });
};
watch(["run", "history"], draw);
new ResizeObserver(draw).observe(root);
