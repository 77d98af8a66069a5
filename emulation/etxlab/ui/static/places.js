// Where each node is drawn. A node glides to a new place, unless it is being dragged.

import { camera } from "./camera.js";

const GLIDE_MS = 120; // the time constant
const HOLD_MS = 400; // after a drag, until the server's echo of it has arrived

const places = new Map();

export const placeOf = (name) => places.get(name);

export function screenPlaceOf(name) {
  const place = places.get(name);
  return place && camera.toScreen(place);
}

export function forgetPlaces() {
  places.clear();
}

export function aimAt(nodes) {
  const names = new Set(nodes.map((node) => node.name));
  for (const name of places.keys()) if (!names.has(name)) places.delete(name);
  for (const { name, x, y } of nodes) {
    if (!places.has(name)) places.set(name, { x, y, heldUntil: 0 });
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
