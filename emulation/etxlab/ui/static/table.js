// A table that is updated in place, and marks what has changed for a few seconds.

import { element, setText } from "./dom.js";
import { state } from "./store.js";

const MARKED_MS = 3000;

/** Highlights `target` until a while after the clock runs again. */
export function mark(target, className = "changed", then = () => target.classList.remove(className)) {
  target.classList.add(className);
  clearTimeout(target.timer);
  const expire = () => {
    if (state.options.playing || !target.isConnected) then();
    else target.timer = setTimeout(expire, MARKED_MS);
  };
  target.timer = setTimeout(expire, MARKED_MS);
}

/** A column is `{ title, text(item), quiet, help }`. The first names the row. */
export class LiveTable {
  #rows = new Map();
  #body = element("tbody");
  #filled = false;

  constructor(columns, emptyText, makeName = (name) => name) {
    this.columns = columns;
    this.makeName = makeName;
    const heads = columns.map(({ title, help = "" }) => element("th", { title: help, scope: "col" }, title));
    const none = element("td", { colSpan: columns.length, className: "hint" }, emptyText);
    this.empty = element("tfoot", {}, element("tr", {}, none));
    const head = element("thead", {}, element("tr", {}, ...heads));
    this.root = element("table", {}, head, this.#body, this.empty);
  }

  show(items) {
    const names = new Set();
    for (const item of items) {
      const name = this.columns[0].text(item);
      if (!names.has(name)) this.#showRow(name, item);
      names.add(name);
    }
    for (const [name, row] of this.#rows) {
      if (names.has(name) || row.classList.contains("gone")) continue;
      mark(row, "gone", () => {
        row.remove();
        this.#rows.delete(name);
        this.empty.hidden = this.#rows.size > 0;
      });
    }
    this.empty.hidden = this.#rows.size > 0;
    this.#filled = true;
  }

  #showRow(name, item) {
    const fresh = !this.#rows.has(name) || this.#rows.get(name).classList.contains("gone");
    const row = this.#rows.get(name) ?? this.#addRow(name);
    if (fresh) {
      row.classList.remove("gone");
      if (this.#filled) mark(row);
    }
    this.columns.forEach(({ text, quiet }, index) => {
      const cell = row.cells[index];
      if (index === 0 || cell.textContent === text(item)) return;
      setText(cell, text(item));
      if (!fresh && !quiet) mark(cell);
    });
  }

  #addRow(name) {
    const row = element("tr", {}, ...this.columns.map(() => element("td")));
    row.cells[0].append(this.makeName(name));
    row.cells[0].title = name;
    this.#rows.set(name, row);
    return this.#body.appendChild(row);
  }
}
