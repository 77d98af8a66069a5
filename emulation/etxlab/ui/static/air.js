// The moving part of the picture: frames on their way, and what became of them.

import { camera } from "./camera.js";
import { screenPlaceOf } from "./places.js";
import { SYMBOLS, stamp } from "./symbols.js";

const QUICK = 0.5; // a crossing at ordinary speed, as a share of one in slow motion
const LOST_AT = 0.75; // the share of its link that a lost frame gets across
const MARK_MS = 700;
const TRAIL_MS = 3000;
const MAX_FLIGHTS = 2500;
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

export class Air {
  #flights = [];

  get busy() {
    return this.#flights.length > 0;
  }

  clear() {
    this.#flights = [];
  }

  launch(flights, crossingMs) {
    for (const flight of flights) {
      const duration = Math.max(crossingMs * (flight.slow ? 1 : QUICK), 60);
      this.#flights.push({ ...flight, duration, age: -flight.wait * duration });
    }
    this.#flights.splice(0, this.#flights.length - MAX_FLIGHTS);
  }

  /** While `paused`, a frame in slow motion stays where it arrived. */
  advance(elapsedMs, paused) {
    for (const flight of this.#flights) {
      const limit = paused && flight.slow ? Math.max(flight.duration, flight.age) : Infinity;
      flight.age = Math.min(flight.age + elapsedMs, limit);
    }
    this.#flights = this.#flights.filter((flight) => flight.age < flight.duration + stayMs(flight));
  }

  draw(context) {
    const shown = this.#flights.filter((flight) => flight.age >= 0).map(courseOf).filter(Boolean);
    context.lineCap = "round";
    for (const course of shown) if (course.flight.slow) drawTrail(context, course);
    for (const course of shown) drawFrame(context, course);
    context.globalAlpha = 1;
  }
}

function stayMs({ slow, fate, kind }) {
  if (slow) return TRAIL_MS;
  return fate === "heard" ? 0 : MARK_MS * (kind === "probe" ? 0.4 : 1);
}

/** From rim to rim, and to the right of the line, so that frames going both ways do not meet. */
function courseOf(flight) {
  const [a, b] = [screenPlaceOf(flight.a), screenPlaceOf(flight.b)];
  if (!a || !b) return null;
  const angle = Math.atan2(b.y - a.y, b.x - a.x);
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const size = Math.max(camera.nodePx / 30, 0.6) * (flight.slow ? 1 : 0.72);
  const length = Math.hypot(b.x - a.x, b.y - a.y);
  const start = Math.min(camera.nodePx / 2 + 2, length / 3);
  const end = Math.max(length - start - 8 * size, start);
  const aside = flight.kind === "data" ? 0 : camera.nodePx * 0.24;
  const at = (distance) => ({
    x: a.x + cos * distance - sin * aside,
    y: a.y + sin * distance + cos * aside,
  });
  const progress = stillness.matches ? 1 : Math.min(flight.age / flight.duration, 1);
  const share = flight.fate === "lost" ? Math.min(progress, LOST_AT) : progress;
  const over = flight.fate === "lost" ? progress >= LOST_AT : progress >= 1;
  const afterMs = Math.max(flight.age - flight.duration, 0);
  const [from, head] = [at(start), at(start + (end - start) * share)];
  return { flight, angle, size, over, afterMs, from, head };
}

function drawTrail(context, { flight, from, head, over, afterMs, size }) {
  if (flight.kind === "data") return; // the path in use shows where it went
  const failed = over && flight.fate !== "heard";
  context.globalAlpha = Math.max((failed ? 0.25 : 0.7) * (1 - afterMs / (failed ? MARK_MS * 2 : TRAIL_MS)), 0);
  context.strokeStyle = SYMBOLS[flight.kind].colour;
  context.lineWidth = 2.2 * size;
  context.beginPath();
  context.moveTo(from.x, from.y);
  context.lineTo(head.x, head.y);
  context.stroke();
}

function drawFrame(context, { flight, head, over, afterMs, size, angle }) {
  const failed = over && flight.fate !== "heard";
  const fadeMs = failed ? Math.min(stayMs(flight), MARK_MS * 2) : 150;
  if (afterMs >= fadeMs) return;
  context.globalAlpha = 1 - (afterMs / fadeMs) ** 2;
  const symbol = SYMBOLS[failed ? flight.fate : flight.kind];
  const shrink = failed && flight.kind === "probe" ? 0.6 : 1;
  stamp(context, symbol, head.x, head.y, size * shrink, symbol === SYMBOLS.request ? angle : 0);
}
