// Why a flow takes its path: that path beside the next best, in each lane.

import { decimal, element } from "./dom.js";
import { state } from "./store.js";

export function whyPanel(number) {
  const flow = state.network.flows.find(({ id }) => id === number);
  const body = element("div", { className: "tables" });
  let shown = "";
  return {
    title: "Why this path?",
    note: flow ? `${flow.source} to ${flow.destination}` : "",
    parts: [body],
    refresh() {
      const answers = state.lanes.map((lane) => lane.why);
      if (shown !== JSON.stringify(answers)) body.replaceChildren(...answers.flatMap(describe).filter(Boolean));
      shown = JSON.stringify(answers);
    },
  };
}

function describe(why, lane) {
  const { titles } = state.network;
  const heading = titles.length > 1 && element("h3", {}, titles[lane]);
  if (!why?.candidates.length) return [heading, element("p", {}, why?.reason ?? "There is no route now.")];
  const row = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const rows = why.candidates.map(({ cost, true_etx: etx }, index) =>
    row("td", [index ? "Best other (dotted)" : "In use", cost, decimal(etx)]));
  const head = element("thead", {}, row("th", ["Path", "The nodes’ cost", "True ETX"]));
  const table = element("table", { className: "roomy" }, head, element("tbody", {}, ...rows));
  return [heading, element("p", {}, why.reason), table];
}
