// The message that a step has just sent: its fields, then its extensions.

import { element } from "./dom.js";

export function messagePanel({ title, note, parts }) {
  const describe = ({ title: heading, fields }, index) => {
    const entries = fields.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]);
    return element("div", { className: "tables" },
      index > 0 && element("h3", {}, heading), element("dl", { className: "fields" }, ...entries));
  };
  return { title, note, parts: parts.map(describe), lasting: true, refresh() {} };
}
