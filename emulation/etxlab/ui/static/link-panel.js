// A link's loss each way, its true ETX, and what one end has measured.

import { command, newGesture } from "./connection.js";
import { button, decimal, element, percent, setText } from "./dom.js";
import { linkBetween, state } from "./store.js";

const NO_LINK = [1, 1];

export function linkPanel(a, b) {
  const setLoss = (loss, gesture) => command("set_loss", { between: [a, b], loss, gesture });
  let sliding = newGesture();
  const sliders = [[a, b], [b, a]].map(([from, to]) => slider(`Loss, ${from} to ${to}`));
  for (const { input } of sliders) {
    input.oninput = () => setLoss(sliders.map((each) => each.input.value / 100), sliding);
    input.onchange = () => (sliding = newGesture());
  }
  const summary = element("p");
  const toggle = button("", () => command(toggle.cut ? "connect_link" : "cut_link", { between: [a, b] }));
  const release = button("Let distance decide", () => command("restore_link", { between: [a, b] }));
  const actions = element("div", { className: "row wrap simulated" }, toggle, release);
  let shownLoss = "";
  return {
    title: `Link ${a}–${b}`,
    note: "",
    parts: [summary, ...sliders.map((each) => each.root), actions],
    refresh() {
      const link = linkBetween(a, b);
      const loss = link?.loss ? (link.a === a ? link.loss : link.loss.toReversed()) : NO_LINK;
      if (shownLoss !== String(loss)) sliders.forEach((each, way) => each.show(loss[way]));
      shownLoss = String(loss);
      for (const { root } of sliders) root.hidden = Boolean(link?.unmeasured);
      toggle.cut = loss.every((share) => share === 1);
      setText(toggle, toggle.cut ? "Connect" : "Cut the link");
      release.hidden = !(state.network.radio && link?.by_hand);
      setText(summary, describe(link, a, b));
    },
  };
}

function slider(label) {
  const input = element("input", { type: "range", min: 0, max: 100, disabled: state.network.real });
  const output = element("output");
  let held = false; // under the pointer, the server's echo must not pull it back
  input.onpointerdown = () => (held = true);
  input.onpointerup = input.onpointercancel = () => (held = false);
  return {
    input,
    root: element("label", { className: "slider" }, element("span", {}, label), input, output),
    show(share) {
      if (!held) input.value = Math.round(share * 100);
      output.value = percent(share);
    },
  };
}

function describe(link, a, b) {
  if (!link) return "These two do not hear each other.";
  if (link.unmeasured) return "Hop count does not measure links.";
  if (state.network.real) return `Measured by ${link.a}: ETX ${decimal(link.etx)}.`;
  const more = link.unicast_loss ? ` It also loses up to ${percent(link.unicast_loss)} of the frames sent to one node.` : "";
  const truth = `Its true ETX is ${decimal(link.etx)}.${more}`;
  const lane = state.network.metrics.findIndex((metric) => metric !== "hops");
  const tables = state.lanes[lane]?.tables;
  const seen = tables?.node === a && tables.neighbors.find(({ address }) => address === b);
  return seen ? `${truth} From probes, ${a} estimates ${decimal(seen.etx)}.` : truth;
}
