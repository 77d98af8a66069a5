// Each module wires up its own part of the page. All that they know comes from the server.

import "./controls.js";
import "./guide.js";
import "./stage.js";
import "./charts.js";
import "./sending.js";
import "./inspector.js";
import "./events.js";
import "./chooser.js";
import { connect } from "./connection.js";

connect();
