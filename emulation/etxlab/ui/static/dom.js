// Building the page. Strings always become text nodes, so a name can never be markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

export const button = (text, onclick, className = "") =>
  element("button", { onclick, className }, text);

export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Leaves an open list alone unless its names have changed. */
export function setChoices(select, names) {
  const key = JSON.stringify(names);
  if (select.dataset.choices === key) return;
  select.dataset.choices = key;
  select.replaceChildren(...names.map((name) => new Option(name, name)));
}

export const percent = (share) => (share === null ? "–" : `${Math.round(share * 100)}%`);
export const decimal = (cost) => (cost === null ? "∞" : cost.toFixed(cost < 99.95 ? 1 : 0));
