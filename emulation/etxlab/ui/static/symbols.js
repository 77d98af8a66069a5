// Each kind of message has a shape as well as a colour. Paths are centred, and point right.

const ring = (r) => `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0Z`;

export const COLOURS = {
  ink: "#1c2633", muted: "#5b6675", link: "#9aa5b3", rule: "#dde2e8", ground: "#f6f8fa",
  selected: "#0b62b0",
};

export const SYMBOLS = {
  request: { label: "Request", colour: "#1673d1", path: "M7.5 0-6 6.5V-6.5Z" },
  reply: { label: "Reply", colour: "#e08600", path: "M7.5 0 0 7.5-7.5 0 0-7.5Z" },
  error: { label: "Error", colour: "#c2185b", path: "M-6-6H6V6H-6Z" },
  data: { label: "Data", colour: "#00875f", path: ring(6) },
  probe: { label: "Probe", colour: "#7c8796", path: "M-3.5 0H3.5M0-3.5V3.5", stroke: 2 },
  other: { label: "Other", colour: "#7b4fc9", path: "M6 0 3 5.2H-3L-6 0-3-5.2H3Z" },
  lost: { label: "Lost", colour: "#b3261e", path: "M-5-5 5 5M5-5-5 5", stroke: 2.6 },
  discarded: { label: "Discarded", colour: "#5b6675", path: `${ring(5.5)}M-4 4 4-4`, stroke: 1.7 },
  route: { colour: "#00875f", path: "M-6 0-2 4.5 6-4.5", stroke: 2.2 },
  why: { colour: COLOURS.selected, path: "M-7 0H-1L6-5M-1 0 6 5", stroke: 2.2 },
};

export const LINE_SYMBOLS = {
  path: { label: "Path in use", colour: "#00875f66", path: "M-13 0H13", stroke: 9 },
  clean: { label: "Link, with its ETX", colour: COLOURS.link, path: "M-13 0H13", stroke: 2 },
  lossy: { label: "Lossy link", colour: COLOURS.link, path: "M-13 0h6m4 0h6m4 0h6", stroke: 2 },
};

const SVG = "http://www.w3.org/2000/svg";
const shapes = new Map(Object.values(SYMBOLS).map((symbol) => [symbol, new Path2D(symbol.path)]));

/** For text: the legend and the event list. */
export function icon(symbol, wide = false) {
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", wide ? "-13 -8 26 16" : "-9 -9 18 18");
  svg.setAttribute("class", wide ? "symbol wide" : "symbol");
  svg.setAttribute("aria-hidden", "true");
  if (!symbol) return svg;
  const path = svg.appendChild(document.createElementNS(SVG, "path"));
  path.setAttribute("d", symbol.path);
  path.setAttribute("fill", symbol.stroke ? "none" : symbol.colour);
  if (symbol.stroke) path.setAttribute("stroke", symbol.colour);
  if (symbol.stroke) path.setAttribute("stroke-width", symbol.stroke);
  return svg;
}

/** For a canvas. A white rim keeps the shape clear of whatever is under it. */
export function stamp(context, symbol, x, y, size, angle = 0) {
  const shape = shapes.get(symbol);
  context.save();
  context.translate(x, y);
  context.rotate(angle);
  context.scale(size, size);
  context.strokeStyle = "#fff";
  context.lineWidth = (symbol.stroke ?? 0) + 2.5;
  context.stroke(shape);
  context.fillStyle = context.strokeStyle = symbol.colour;
  context.lineWidth = symbol.stroke;
  if (symbol.stroke) context.stroke(shape);
  else context.fill(shape);
  context.restore();
}
