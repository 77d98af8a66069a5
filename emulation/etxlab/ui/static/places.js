// Where each node is drawn. A node glides to a new place, unless it is being dragged.
// Nodes that would overlap are drawn a little apart.

import { camera } from "./camera.js";

const GLIDE_MS = 120; // the time constant
const HOLD_MS = 400; // after a drag, until the server's echo of it has arrived

const PARTING_ROUNDS = 12;
const MAX_PARTED = 100; // nodes. A larger network is read by zooming in.

const places = new Map();

export const placeOf = (name) => places.get(name);

export function screenPlaceOf(name) {
  const place = places.get(name);
  if (!place) return undefined;
  const { x, y } = camera.toScreen(place);
  return { x: x + place.aside.x, y: y + place.aside.y };
}

export function partOverlapping() {
  const spots = [...places.values()].map((place) => ({ ...camera.toScreen(place), aside: (place.aside = { x: 0, y: 0 }) }));
  const leastPx = camera.nodePx + 3;
  for (let round = 0; round < PARTING_ROUNDS && spots.length <= MAX_PARTED; round++) {
    spots.forEach((a, index) => spots.slice(0, index).forEach((b) => {
      const [dx, dy] = [a.x + a.aside.x - b.x - b.aside.x || 0.1, a.y + a.aside.y - b.y - b.aside.y];
      const push = Math.max(leastPx / Math.hypot(dx, dy) - 1, 0) / 2;
      for (const [{ aside }, way] of [[a, push], [b, -push]]) {
        aside.x += dx * way;
        aside.y += dy * way;
      }
    }));
  }
}

export function forgetPlaces() {
  places.clear();
}

export function aimAt(nodes) {
  const names = new Set(nodes.map((node) => node.name));
  for (const name of places.keys()) if (!names.has(name)) places.delete(name);
  for (const { name, x, y } of nodes) {
    if (!places.has(name)) places.set(name, { x, y, heldUntil: 0, aside: { x: 0, y: 0 } });
    places.get(name).target = { x, y };
  }
}

export function hold(name, { x, y }) {
  const place = places.get(name);
  if (place) Object.assign(place, { x, y, target: { x, y }, heldUntil: performance.now() + HOLD_MS });
}

/** True if anything moved. */
export function glide(now, elapsedMs) {
  const share = 1 - Math.exp(-elapsedMs / GLIDE_MS);
  let moved = false;
  for (const place of places.values()) {
    const [dx, dy] = [place.target.x - place.x, place.target.y - place.y];
    if (now < place.heldUntil || (dx === 0 && dy === 0)) continue;
    if (Math.hypot(dx, dy) * camera.scale < 0.3) Object.assign(place, place.target);
    else Object.assign(place, { x: place.x + dx * share, y: place.y + dy * share });
    moved = true;
  }
  return moved;
}
