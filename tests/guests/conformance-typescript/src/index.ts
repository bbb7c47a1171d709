// The conformance suite's guest. Those in the other languages have the same classes and methods.

import "./agent.js";
import "./catalog.js";
import "./history.js";
import "./live.js";
import "./mail.js";
import "./reader.js";
import "./shelf.js";
import "./versions.js";
import "./worker.js";
