// Puts the console together, and owns which document is open.
import { clusterPanel } from "./cluster.js";
import { Dev, baseOf, home } from "./dev.js";
import { DocumentPanel } from "./document.js";
import { byId, setState } from "./dom.js";
import { Link } from "./link.js";
import { Listing, hashOf } from "./listing.js";
import { Session } from "./session.js";
import { Survey } from "./survey.js";
import { coalesced, poll } from "./time.js";
import { tokenForm } from "./token.js";

const link = new Link();
const dev = "dev" in document.body.dataset ? new Dev(link) : null;
const survey = new Survey(link, dev);
const listing = new Listing(link);
const panel = new DocumentPanel(link, survey, redraw);
const drawCluster = clusterPanel(link, survey, dev);
const drawTokenForm = tokenForm(link);

/** The open document, and those that were left with edits unsent. @type {Map<string, Session>} */
const sessions = new Map();
/** @type {Session | null} */
let open = null;
let frame = 0;

function redraw() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    drawHeader();
    panel.draw();
    listing.draw(open);
    drawCluster(open);
  });
}

function drawHeader() {
  const connection = byId("connection");
  if (link.state === "open") setState(connection, "good", `Connected to ${survey.label(link.status?.peer ?? "")}`);
  else if (link.state === "locked") setState(connection, "idle", "Locked");
  else if (dev?.peers.length && dev.running.length === 0) setState(connection, "bad", "No peer is running");
  else setState(connection, "busy", "Connecting…");
  byId("main").hidden = link.state === "locked" || (link.status === null && !dev?.peers.length);

  const second = byId("second-window", HTMLAnchorElement);
  const other = dev?.running.find(({ peer }) => peer !== link.status?.peer);
  second.hidden = !dev;
  second.href = (other ? baseOf(other) : home) + location.hash;
}

function closeFinished() {
  for (const [name, session] of sessions) {
    // One with rescued text waits until its document is opened again.
    if (session === open || session.unsent > 0 || session.notice?.text !== undefined) continue;
    session.close();
    sessions.delete(name);
  }
}

function openFromAddress() {
  const name = new URLSearchParams(location.hash.slice(1)).get("doc");
  open = name ? (sessions.get(name) ?? new Session(link, name)) : null;
  if (open) {
    sessions.set(open.name, open);
    open.onChange = () => {
      closeFinished();
      redraw();
    };
  }
  document.title = name ? `${name} · CTRM console` : "CTRM console";
  closeFinished();
  panel.open(open);
  redraw();
}

const refreshSurvey = coalesced(() => survey.refresh(open?.name).then(redraw));

link.onChange = () => {
  drawTokenForm();
  redraw();
  if (link.state !== "open") return;
  refreshSurvey();
  listing.refresh();
};
addEventListener("hashchange", () => {
  openFromAddress();
  if (open) byId("name").focus();
});
addEventListener("beforeunload", (event) => {
  if ([...sessions.values()].some((session) => session.unsent > 0)) event.preventDefault();
});
addEventListener("pagehide", () => open?.presence.leave());

// The document that the first command printed by "ctrm dev" writes to.
if (dev && !location.hash) history.replaceState(null, "", hashOf("hello"));
openFromAddress();
link.run(() => {
  if (document.hidden) dev?.refresh(); // which nothing else does while the page is hidden
  return dev?.candidates() ?? [home];
});
// A survey asks every peer, so a large cluster is surveyed less often.
poll(refreshSurvey, () => Math.max(dev ? 500 : 1000, 50 * survey.peers().length));
poll(listing.refresh, () => 2000);
if (dev) {
  dev.onChange = redraw;
  poll(() => dev.refresh(), () => 500);
}
