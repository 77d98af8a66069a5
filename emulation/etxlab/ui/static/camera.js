// From metres to pixels. One camera serves both panes, so that they always show the same view.

const MARGIN_PX = 34;
const LETTER_PX = 8;
const SCORE_PX = 46; // the figures lie over the top of a pane
const LEAST_SPAN_M = 1;
const NODE_PX = [20, 36];
const BARE_SCALE = 0.7; // with fewer than two nodes to frame
const CLEAR_LINK_PX = 120; // a picture whose links are shorter is crowded
const MAX_STRETCH = 3;

export const camera = {
  x: 0, y: 0, // the point at the middle of a pane
  scale: 1,
  stretch: { x: 1, y: 1 }, // of a crowded picture, so that it fills a pane of another shape
  width: 1, height: 1,
  nodePx: NODE_PX[1],
  framed: true, // the viewer has neither zoomed nor panned

  toScreen({ x, y }) {
    return {
      x: (x - this.x) * this.scale * this.stretch.x + this.width / 2,
      y: (y - this.y) * this.scale * this.stretch.y + this.height / 2,
    };
  },

  toWorld({ x, y }) {
    return {
      x: (x - this.width / 2) / this.scale / this.stretch.x + this.x,
      y: (y - this.height / 2) / this.scale / this.stretch.y + this.y,
    };
  },

  fit(points, spacingM, share) {
    const before = { ...this, stretch: { ...this.stretch } };
    if (!points.length) points = [{ x: 0, y: 0 }];
    const span = (axis) => {
      const values = points.map((point) => point[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      this[axis] = (low + high) / 2;
      return Math.max(high - low, LEAST_SPAN_M);
    };
    const room = (side) => Math.max(side - 2 * MARGIN_PX, MARGIN_PX);
    const namePx = LETTER_PX * Math.max(...points.map(({ name }) => name?.length ?? 0));
    const overhangPx = Math.min(Math.max(namePx - MARGIN_PX, 0), this.width / 3);
    const most = { x: room(this.width - overhangPx) / span("x"), y: room(this.height - SCORE_PX) / span("y") };
    this.scale = points.length === 1 ? BARE_SCALE : Math.min(most.x, most.y);
    const wanted = Math.min(Math.max((CLEAR_LINK_PX / spacingM / this.scale) ** 2, 1), MAX_STRETCH);
    for (const axis of "xy") this.stretch[axis] = Math.min(most[axis] / this.scale, wanted);
    this.y -= SCORE_PX / 2 / this.scale / this.stretch.y;
    for (const key of ["x", "y", "scale"]) this[key] += (1 - share) * (before[key] - this[key]);
    for (const axis of "xy") this.stretch[axis] += (1 - share) * (before.stretch[axis] - this.stretch[axis]);
    this.framed = true;
  },

  /** The point under `anchor` stays where it is. */
  zoom(factor, anchor = { x: this.width / 2, y: this.height / 2 }) {
    const before = this.toWorld(anchor);
    this.scale = Math.min(Math.max(this.scale * factor, 1e-5), 1e3);
    const after = this.toWorld(anchor);
    this.x -= after.x - before.x;
    this.y -= after.y - before.y;
    this.framed = false;
  },

  pan(dx, dy) {
    this.x -= dx / this.scale / this.stretch.x;
    this.y -= dy / this.scale / this.stretch.y;
    this.framed = false;
  },

  sizeNodes(spacingM) {
    this.nodePx = Math.round(Math.min(Math.max(spacingM * this.scale * 0.3, NODE_PX[0]), NODE_PX[1]));
  },
};
