// From metres to pixels. One camera serves both panes, so that they always show the same view.

const MARGIN_PX = 40;
const LETTER_PX = 8;
const SCORE_PX = 46; // the figures lie over the top of a pane
const LEAST_SPAN_M = 1;
const NODE_PX = [16, 36];

export const camera = {
  x: 0, y: 0, // the point at the middle of a pane
  scale: 1,
  width: 1, height: 1,
  nodePx: NODE_PX[1],
  framed: true, // the viewer has neither zoomed nor panned

  toScreen({ x, y }) {
    return {
      x: (x - this.x) * this.scale + this.width / 2,
      y: (y - this.y) * this.scale + this.height / 2,
    };
  },

  toWorld({ x, y }) {
    return {
      x: (x - this.width / 2) / this.scale + this.x,
      y: (y - this.height / 2) / this.scale + this.y,
    };
  },

  fit(points) {
    if (!points.length) return;
    const span = (axis) => {
      const values = points.map((point) => point[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      this[axis] = (low + high) / 2;
      return Math.max(high - low, LEAST_SPAN_M);
    };
    const room = (side) => Math.max(side - 2 * MARGIN_PX, MARGIN_PX);
    const namePx = LETTER_PX * Math.max(...points.map(({ name }) => name?.length ?? 0));
    const overhangPx = Math.min(Math.max(namePx - MARGIN_PX, 0), this.width / 3);
    this.scale = Math.min(room(this.width - overhangPx) / span("x"), room(this.height - SCORE_PX) / span("y"));
    if (points.length === 1) this.scale = 1;
    this.y -= SCORE_PX / 2 / this.scale;
    this.framed = true;
  },

  /** The point under `anchor` stays where it is. */
  zoom(factor, anchor = { x: this.width / 2, y: this.height / 2 }) {
    const before = this.toWorld(anchor);
    this.scale = Math.min(Math.max(this.scale * factor, 1e-5), 1e3);
    const after = this.toWorld(anchor);
    this.pan((after.x - before.x) * this.scale, (after.y - before.y) * this.scale);
  },

  pan(dx, dy) {
    this.x -= dx / this.scale;
    this.y -= dy / this.scale;
    this.framed = false;
  },

  sizeNodes(spacingM) {
    this.nodePx = Math.round(Math.min(Math.max(spacingM * this.scale * 0.3, NODE_PX[0]), NODE_PX[1]));
  },
};
