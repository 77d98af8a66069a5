// The switches around the stage, the clock, and the keys that work anywhere.

import { command, newGesture } from "./connection.js";
import { byId, setText } from "./dom.js";
import { dismiss } from "./notices.js";
import { selectNode, selectedNode } from "./selection.js";
import { state, watch } from "./store.js";

const SWITCHES = { "slow-motion": "slow_motion", probes: "probes", chatter: "chatter" };
const KEYS = {
  p: "play", s: "step", n: "add-node", f: "fit", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out",
  "?": "help",
};
const metricButtons = [...byId("metrics").children];

function showOptions() {
  const { options } = state;
  setText(byId("play"), options.playing ? "Pause" : "Play");
  byId("speed").value = options.speed;
  for (const [id, key] of Object.entries(SWITCHES)) byId(id).checked = options[key];
}

function showNetwork() {
  const { real, metrics, radio, seed, edits } = state.network;
  document.body.classList.toggle("is-real", real);
  for (const button of metricButtons) button.ariaPressed = button.dataset.metrics === metrics.join(" ");
  if (document.activeElement !== byId("run-seed")) byId("run-seed").value = seed ?? "";
  byId("follow-distance").checked = radio !== null;
  for (const [name, verb] of [["undo", "Undo"], ["redo", "Redo"]]) {
    byId(name).disabled = !edits[name];
    byId(name).title = edits[name] ? `${verb} ${edits[name]}` : `Nothing to ${name}`;
  }
}

function showMovers() {
  const moving = state.world.nodes.some((node) => node.moving);
  const box = byId("wander");
  if (box.shown !== moving) box.checked = box.shown = moving; // not while a click is on its way
}

function showClock() {
  const { now, caption, slow } = state.clock;
  const held = Boolean(slow) || (!state.options.playing && caption !== "");
  byId("transport").classList.toggle("slow", held && !state.network.real);
  setText(byId("clock"), `${now.toFixed(state.network.real ? 0 : held ? 3 : 1)} s`);
  setText(byId("caption"), caption || describeTime());
  byId("caption").title = byId("caption").textContent;
}

function describeTime() {
  if (state.clock.warming) return "Skipping ahead while the nodes start up…";
  if (state.clock.resting) return "Paused, so that you can look around";
  if (!state.options.playing) return "Paused. Step sends the next message.";
  return state.clock.lagging ? "Running as fast as this computer can" : "";
}

function onShortcut(event) {
  const name = { z: event.shiftKey ? "redo" : "undo", y: "redo" }[event.key.toLowerCase()];
  if (!name || event.target.matches("[type=number]")) return; // a field undoes its own typing
  event.preventDefault();
  byId(name).click();
}

function onKey(event) {
  if (event.altKey || document.querySelector("dialog[open]")) return;
  if (event.ctrlKey || event.metaKey) return void onShortcut(event);
  if (event.key === "Escape") {
    dismiss();
    selectNode(null);
  }
  if (event.target.matches("select, [type=number]")) return; // these take letters themselves
  if (event.key === "Delete" && !event.defaultPrevented && selectedNode() !== null) {
    command("remove_node", { node: selectedNode() });
  }
  const onNothing = event.key === " " && event.target === document.body;
  const target = byId(onNothing ? "play" : KEYS[event.key.toLowerCase()]);
  if (target?.offsetParent) {
    event.preventDefault();
    target.click();
  }
}

watch(["options"], showOptions);
watch(["network"], showNetwork);
watch(["world"], showMovers);
watch(["clock", "options"], showClock);

byId("play").onclick = () => command("options", { playing: !state.options.playing });
byId("step").onclick = () => command("step");
for (const name of ["restart", "undo", "redo"]) byId(name).onclick = () => command(name);
byId("run-seed").onchange = ({ target }) => {
  if (target.reportValidity()) command("restart", { seed: target.valueAsNumber });
};
byId("speed").onchange = ({ target }) => command("options", { speed: Number(target.value) });
byId("follow-distance").onchange = ({ target }) => command("follow_distance", { on: target.checked });
byId("wander").onchange = ({ target }) => {
  const gesture = newGesture();
  if (target.checked && !state.network.radio) command("follow_distance", { on: true, gesture });
  command("wander", { on: target.checked, gesture });
  if (target.checked) command("options", { slow_motion: false }); // or they would stand still for each search
};
byId("help").onclick = () => byId("manual").showModal();
for (const [id, key] of Object.entries(SWITCHES)) {
  byId(id).onchange = ({ target }) => command("options", { [key]: target.checked });
}
for (const button of metricButtons) {
  button.onclick = () => command("restart", { metrics: button.dataset.metrics.split(" ") });
}
document.addEventListener("keydown", onKey);
