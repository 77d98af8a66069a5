// The strip above the stage: an example's current step, or else the network's name.

import { command } from "./connection.js";
import { byId, setText } from "./dom.js";
import { state, watch } from "./store.js";

const FREE_PLAY = "Send a packet, drag a node, or click a node or a link to look inside.";

function show() {
  const { guide, network } = state;
  const count = `${state.world.nodes.length} nodes`;
  byId("guide").classList.toggle("guiding", guide !== null);
  setText(byId("guide-title"), guide?.title ?? network.name);
  setText(byId("guide-place"), guide?.place ?? count);
  setText(byId("guide-text"), guide?.text ?? (network.description || FREE_PLAY));
  byId("guide-close").hidden = byId("guide-next").hidden = guide === null;
  if (guide === null) return;
  byId("guide-next").disabled = guide.busy;
  const onward = guide.following ? "Next example" : "More networks";
  setText(byId("guide-next"), guide.button || onward);
}

function advance({ detail }) {
  if (detail > 1) return; // the second half of a double-click
  const { button, following } = state.guide;
  if (button) command("next");
  else if (following) command("example", { key: following });
  else byId("choose").click();
}

watch(["guide", "network", "world"], show);
byId("guide-next").onclick = advance;
byId("guide-close").onclick = () => command("leave_guide");
