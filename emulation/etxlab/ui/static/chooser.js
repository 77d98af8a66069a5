// Choosing an example or a network, and opening and saving scenario files.

import { command, request } from "./connection.js";
import { button, byId, element } from "./dom.js";
import { dismiss } from "./notices.js";
import { state, watch } from "./store.js";

const dialog = byId("chooser");

function choose(name, details) {
  dialog.close();
  command(name, details);
}

async function showChooser() {
  const catalogue = await (await request("/catalogue"))?.json();
  if (!catalogue) return;
  byId("examples").replaceChildren(...catalogue.examples.map(({ key, title, summary }, index) =>
    element("button", { onclick: () => choose("example", { key }) },
      element("b", {}, `${index + 1}. ${title}`), element("span", { className: "hint" }, summary))));
  byId("built-in").replaceChildren(...catalogue.built_in.map((name) =>
    button(name, () => choose("built_in", { name }))));
  byId("running").replaceChildren(...catalogue.running.map(({ key, pid, name, nodes }) =>
    button(`${name} (${nodes} nodes, process ${pid})`, () => choose("follow", { key }))));
  byId("count").max = catalogue.max_nodes;
  dialog.showModal();
}

function openFile(file) {
  dialog.close();
  if (file) request(`/scenario?name=${encodeURIComponent(file.name)}`, { method: "PUT", body: file });
}

async function save() {
  const file = await (await request("/scenario"))?.blob();
  if (!file) return;
  const href = URL.createObjectURL(file);
  element("a", { href, download: `${state.network.name}.toml` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

watch(["run"], dismiss);
byId("choose").onclick = showChooser;
byId("save").onclick = save;
byId("open-file").onclick = () => byId("file").click();
byId("file").onchange = ({ target }) => {
  openFile(target.files[0]);
  target.value = ""; // so that the same file can be opened again once it is put right
};
byId("generate").onsubmit = (event) => {
  event.preventDefault();
  const [nodes, seed] = [byId("count").valueAsNumber, byId("seed").valueAsNumber];
  choose("generate", { layout: byId("layout").value, nodes, seed });
};
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  openFile(event.dataTransfer.files[0]);
};
