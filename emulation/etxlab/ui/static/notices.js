// One message at a time, over the stage. A problem stays until it is dismissed or replaced.

import { byId } from "./dom.js";

const NOTICE_MS = 7000;
const READING_MS = 80; // for one letter
const box = byId("notice");
let timer;

export function dismiss() {
  box.hidden = true;
}

export function complain(text) {
  clearTimeout(timer);
  box.firstElementChild.textContent = text;
  box.hidden = false;
}

export function inform(text) {
  complain(text);
  timer = setTimeout(dismiss, Math.max(NOTICE_MS, text.length * READING_MS));
}

box.lastElementChild.onclick = dismiss;
