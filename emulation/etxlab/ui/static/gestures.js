// The pointer and the keyboard on a pane.

import { camera } from "./camera.js";
import { command, newGesture } from "./connection.js";
import { linkAt } from "./map.js";
import { inform } from "./notices.js";
import { hold, placeOf } from "./places.js";
import { pickEnd, selectLink, selectNode, selectedNode } from "./selection.js";
import { state } from "./store.js";

const DRAG_PX = 4; // less is a click
const NUDGE_PX = 16;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
let warnedOf = null; // the network whose fixed links have been pointed out

export function addNode({ x, y }) {
  command("add_node", { position: [x, y] });
  if (!state.network.radio) {
    inform("The new node has no links yet. Click it to add one, or tick “Links follow distance”.");
  }
}

export function listen(field, redraw) {
  const pointOf = (event) => {
    const { left, top } = field.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top };
  };
  const nameOf = (event) => event.target.closest(".node")?.dataset.name;
  let press = null;
  const fingers = new Map(); // where each pointer that is down was last
  let nudging; // the gesture of an arrow key that is held down

  field.onpointerdown = (event) => {
    if (event.button !== 0) return;
    fingers.set(event.pointerId, pointOf(event));
    press = { name: nameOf(event), last: pointOf(event), down: true, dragged: fingers.size > 1, gesture: newGesture() };
    event.target.setPointerCapture(event.pointerId);
  };
  field.onpointermove = (event) => {
    const point = pointOf(event);
    if (fingers.has(event.pointerId)) {
      const before = [...fingers.values()];
      fingers.set(event.pointerId, point);
      if (fingers.size > 1) return void (pinch(before, [...fingers.values()]), redraw());
    }
    if (!press?.down) return void field.classList.toggle("over-link", Boolean(linkAt(point)));
    const [dx, dy] = [point.x - press.last.x, point.y - press.last.y];
    if (!press.dragged && Math.hypot(dx, dy) < DRAG_PX) return;
    Object.assign(press, { last: point, dragged: true });
    if (press.name === undefined) camera.pan(dx, dy);
    else moveNode(press.name, dx, dy, press.gesture);
    redraw();
  };
  field.onpointerup = field.onpointercancel = (event) => {
    fingers.delete(event.pointerId);
    if (press) press.down = false;
  };
  field.onclick = (event) => {
    const dragged = press?.dragged && event.detail > 0; // a key's click has no detail
    if (!dragged) choose(nameOf(event), pointOf(event), event.shiftKey);
  };
  field.ondblclick = (event) => {
    if (nameOf(event) === undefined && !state.network.real) addNode(camera.toWorld(pointOf(event)));
  };
  field.onwheel = (event) => {
    event.preventDefault();
    camera.zoom(Math.exp(-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY), 60) / 300), pointOf(event));
    redraw();
  };
  field.onkeydown = (event) => {
    const [name, arrow] = [nameOf(event), ARROWS[event.key]];
    if (!event.repeat) nudging = newGesture();
    if (arrow && event.shiftKey) moveNode(name, arrow[0] * NUDGE_PX, arrow[1] * NUDGE_PX, nudging);
    else if (arrow) focusTowards(field, name, arrow);
    else if (event.key === "Delete") command("remove_node", { node: name });
    else return;
    event.preventDefault();
    redraw();
  };
}

function pinch(before, after) {
  const [from, to] = [before, after].map(([a, b]) =>
    ({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, apart: Math.hypot(a.x - b.x, a.y - b.y) || 1 }));
  camera.zoom(to.apart / from.apart, from);
  camera.pan(to.x - from.x, to.y - from.y);
}

function choose(name, point, second) {
  if (name === undefined) {
    const link = linkAt(point);
    return link ? selectLink(link.a, link.b) : selectNode(null);
  }
  if (!second) return selectNode(name);
  if (selectedNode() !== null) pickEnd(0, selectedNode());
  return pickEnd(1, name);
}

function moveNode(name, dx, dy, gesture) {
  const place = placeOf(name);
  if (!place) return;
  const from = camera.toScreen(place);
  const { x, y } = camera.toWorld({ x: from.x + dx, y: from.y + dy });
  hold(name, { x, y });
  command("move", { node: name, position: [x, y], gesture });
  if (!state.network.radio && !state.network.real && warnedOf !== state.run.network) {
    warnedOf = state.run.network;
    inform("These links are set by hand. Tick “Links follow distance” to make moving matter.");
  }
}

/** The nearest node in that direction, where straying sideways counts double. */
function focusTowards(field, name, [dx, dy]) {
  const here = placeOf(name);
  let [best, least] = [null, Infinity];
  for (const button of field.querySelectorAll(".node")) {
    const { x, y } = placeOf(button.dataset.name);
    const ahead = (x - here.x) * dx + (y - here.y) * dy;
    const cost = ahead + 2 * Math.abs((x - here.x) * dy - (y - here.y) * dx);
    if (ahead > 0 && cost < least) [best, least] = [button, cost];
  }
  best?.focus();
}
