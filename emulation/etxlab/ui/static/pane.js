// One lane's picture: its score, two canvases, and a button for each node.

import { Air } from "./air.js";
import { camera } from "./camera.js";
import { element, setText } from "./dom.js";
import { listen } from "./gestures.js";
import { drawMap } from "./map.js";
import { screenPlaceOf } from "./places.js";
import { selectedNode } from "./selection.js";
import { state } from "./store.js";

const FIGURES = ["Delivered", "Mean delay", "Routing overhead"];

export class Pane {
  air = new Air();
  field = element("div", { className: "field" });
  #map = element("canvas");
  #flights = element("canvas", { className: "air" });
  #title = element("h2");
  #figures = FIGURES.map(() => [element("span"), element("small")]);
  #nodes = new Map();

  constructor(lane, redraw) {
    this.lane = lane;
    const figures = FIGURES.map((name, index) =>
      element("div", {}, element("dt", {}, name), element("dd", {}, ...this.#figures[index])));
    const list = element("dl", { className: "simulated" }, ...figures);
    const score = element("div", { className: "score" }, this.#title, list);
    this.field.append(this.#map, this.#flights);
    this.root = element("div", { className: "pane" }, this.field, score);
    listen(this.field, redraw);
  }

  showScore() {
    setText(this.#title, state.network.titles[this.lane]);
    const { score } = state.lanes[this.lane];
    if (!score) return;
    const settled = score.delivered + score.lost;
    const overhead = score.control_bytes_per_s;
    const share = `${Math.floor((1000 * score.delivered) / settled) / 10}%`;
    const texts = [
      settled ? [share, ` of ${settled}`] : ["–", ""],
      score.delay_ms === null ? ["–", ""] : [score.delay_ms.toFixed(0), " ms"],
      overhead === null ? ["–", ""] : [String(overhead), " B/s per node"],
    ];
    this.#figures.flat().forEach((part, index) => setText(part, texts.flat()[index]));
  }

  showNodes() {
    const { nodes } = state.world;
    const names = new Set(nodes.map((node) => node.name));
    const hadFocus = this.field.contains(document.activeElement);
    for (const [name, button] of this.#nodes) {
      if (!names.has(name) && this.#nodes.delete(name)) button.remove();
    }
    const entry = names.has(selectedNode()) ? selectedNode() : nodes[0]?.name;
    for (const { name, on, hearsay, ready_in_s: waits } of nodes) {
      const waitS = waits?.[this.lane];
      const button = this.#nodes.get(name) ?? this.#addNode(name);
      const end = state.network.real ? undefined : ["from", "to"][state.ends.indexOf(name)];
      const role = waitS && (end || camera.nodePx > 24) ? `ready in ${waitS} s` : end;
      const looks = JSON.stringify([on, hearsay, role, name === entry, name === selectedNode()]);
      if (button.looks === looks) continue;
      button.looks = looks;
      button.classList.toggle("off", !on);
      button.classList.toggle("hearsay", Boolean(hearsay));
      button.ariaPressed = name === selectedNode();
      button.ariaLabel = `Node ${name}${on ? "" : ", off"}`;
      button.tabIndex = name === entry ? 0 : -1; // arrows lead to the others
      if (role) button.dataset.role = role;
      else delete button.dataset.role;
    }
    if (hadFocus && !this.field.contains(document.activeElement)) this.#nodes.get(entry)?.focus();
  }

  drawMap() {
    this.field.style.setProperty("--node", `${camera.nodePx}px`);
    this.field.classList.toggle("small", camera.nodePx < 22);
    for (const [name, button] of this.#nodes) {
      const { x, y } = screenPlaceOf(name);
      button.style.translate = `${x.toFixed(1)}px ${y.toFixed(1)}px`;
    }
    drawMap(blank(this.#map), state.lanes[this.lane]);
  }

  drawAir() {
    this.air.draw(blank(this.#flights));
  }

  #addNode(name) {
    const className = name.length > 3 ? "node long" : "node";
    const button = element("button", { className, title: name }, element("span", {}, name));
    button.dataset.name = name;
    this.#nodes.set(name, button);
    return this.field.appendChild(button);
  }
}

function blank(canvas) {
  const ratio = devicePixelRatio;
  const [width, height] = [Math.round(camera.width * ratio), Math.round(camera.height * ratio)];
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, camera.width, camera.height);
  return context;
}
