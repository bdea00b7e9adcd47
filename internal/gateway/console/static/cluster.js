// The panel of peers and groups.
import { byId, element, fill, keyedList, onPress, setEnabled, setState, setText } from "./dom.js";
import { number, plural, sentence } from "./format.js";
import { covers, pointOfDocument } from "./hash.js";
import { drawRing } from "./ring.js";

/**
 * @typedef {import("./survey.js").Peer} Peer
 * @typedef {import("./survey.js").Group} Group
 * @typedef {import("./dom.js").Tone} Tone
 */

/**
 * @param {import("./link.js").Link} link
 * @param {import("./survey.js").Survey} survey
 * @param {import("./dev.js").Dev | null} dev
 * @returns {(session: import("./session.js").Session | null) => void} what redraws the panel
 */
export function clusterPanel(link, survey, dev) {
  const [ring, add] = [byId("ring", SVGSVGElement), byId("add-peer")];
  const showPeers = keyedList(byId("peers"), (/** @type {Peer} */ peer) => peer.dev?.name ?? peer.id, () => peerRow(link, dev));
  onPress(add, () => dev?.press("peers"));

  return (session) => {
    const connected = link.state === "open";
    // Without a peer to ask, nobody is known to be up or responsible.
    const peers = survey.peers().map((peer) => (connected ? peer : { ...peer, leads: [], state: peer.state === "up" ? "" : peer.state }));
    const groups = connected ? survey.groups : survey.groups.map(({ prefix }) => ({ prefix, responsible: "", members: [], available: false }));
    const point = session && pointOfDocument(session.name);
    const group = point ? groups.find(({ prefix }) => covers(prefix, point)) : undefined;

    drawRing(ring, peers, groups, point ? { point, group, timestamp: session.timestamp } : null);
    ring.ariaLabel = `${plural(peers.length, "peer")} and ${plural(groups.length, "group")} on the hash space, as listed below.`;
    setState(byId("health"), ...healthOf(connected, survey.whole, peers, groups));
    showPeers(peers);
    fill(byId("groups"), groups.map((g) => groupRow(survey, g, g === group ? point : null, connected)));
    byId("cluster-note").hidden = survey.whole;
    add.hidden = !dev?.peers.length;
    setEnabled(add, Boolean(dev?.running.length));
    setText(byId("dev-error"), sentence(dev?.problem ?? ""));
  };
}

/**
 * @param {boolean} connected
 * @param {boolean} whole
 * @param {Peer[]} peers
 * @param {Group[]} groups
 * @returns {[Tone, string]}
 */
function healthOf(connected, whole, peers, groups) {
  if (!connected) return ["bad", "Out of reach"];
  if (!whole) return ["idle", "Partial view"];
  if (groups.length === 0) return ["idle", "Looking…"];
  const lost = groups.filter((group) => !group.available).length;
  if (lost > 0) return ["bad", `${plural(lost, "group")} unavailable`];
  const up = peers.filter(({ state }) => state === "up" || state === "leaving").length;
  return [up < peers.length ? "busy" : "good", `${up} of ${plural(peers.length, "peer")} up`];
}

/** @param {string[]} prefixes */
function roleOf(prefixes) {
  if (prefixes.length === 0) return "";
  const which = prefixes.length > 2 ? plural(prefixes.length, "group") : prefixes.map((prefix) => prefix && `${prefix}…`).join(", ");
  return which ? `★ responsible for ${which}` : "★ responsible";
}

/**
 * @param {import("./link.js").Link} link
 * @param {import("./dev.js").Dev | null} dev
 */
function peerRow(link, dev) {
  const [name, role, detail] = [element("strong", ""), element("span", "role"), element("span", "note")];
  const [state, button, error] = [element("span", "state"), element("button", ""), element("p", "error")];
  let action = "";
  onPress(button, () => dev?.press(action));
  return {
    node: element("li", "", element("div", "", element("div", "title", name, role), detail), state, button, error),
    /** @param {Peer} peer */
    update(peer) {
      const own = link.state === "open" && peer.id === link.status?.peer;
      setText(name, peer.label);
      name.title = peer.id;
      setText(role, roleOf(peer.leads));
      setText(detail, [peer.url.replace(/^\w+:\/\//, ""), own && "this window"].filter(Boolean).join(" · "));
      setState(state, peer.down ? "bad" : peer.state === "up" ? "good" : "busy", peer.state);
      setText(error, sentence(peer.dev?.error ?? ""));
      button.hidden = !peer.dev;
      if (!peer.dev) return;
      const verb = peer.dev.state === "running" || peer.dev.state === "stopping" ? "Stop" : "Restart";
      action = `peers/${peer.dev.name}/${verb.toLowerCase()}`;
      setText(button, verb);
      button.ariaLabel = `${verb} ${peer.label}`;
      setEnabled(button, peer.dev.state === "running" || peer.dev.state === "stopped");
    },
  };
}

/**
 * @param {import("./survey.js").Survey} survey
 * @param {Group} group
 * @param {string | null} point the open document's, if the group holds it
 * @param {boolean} connected
 */
function groupRow(survey, group, point, connected) {
  const state = element("span", "state");
  if (!connected) setState(state, "idle", "unknown");
  else if (group.available === false) setState(state, "bad", "unavailable");
  else if (group.under_replicated) setState(state, "busy", "under-replicated");
  else if (survey.whole) setState(state, "good", "replicated");

  const labelled = group.members.map((member) => ({ ...member, label: survey.label(member.peer) }));
  const members = labelled.sort((a, b) => a.label.localeCompare(b.label, "en", { numeric: true })).map(({ peer, label, voter, suspected, lag }) => {
    const responsible = peer === group.responsible;
    // Only a responsible peer knows the lags.
    const behind = !responsible && group.responsible && lag !== undefined && `lag ${number(lag)}`;
    const facts = [responsible && "responsible", suspected && "suspected", !voter && "non-voter", behind].filter(Boolean);
    return element("li", responsible ? "responsible" : suspected ? "suspected" : "",
      element("strong", "", responsible ? `★ ${label}` : label), " ", element("span", "", facts.join("\n") || "voter"));
  });
  const title = element("div", "title", element("strong", "", group.prefix ? `Prefix ${group.prefix}` : "Whole space"));
  if (point) title.append(element("span", "place", `◆ at ${point.slice(0, 4)}…`));
  return element("li", "", title, state, element("ul", "members", ...members));
}
