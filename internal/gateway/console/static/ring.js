// Draws the hash space as a ring, clockwise from the top: groups are arcs, peers
// stand outside at their points, and the open document is in the middle with a
// spoke to each of its holders.
import { fill, shape } from "./dom.js";
import { clip, number } from "./format.js";
import { fractionOf, spanOf } from "./hash.js";

const [HUB, RING, ORBIT] = [48, 88, 130];

/**
 * @param {number} fraction of the way round
 * @param {number} radius
 */
function at(fraction, radius) {
  const angle = 2 * Math.PI * fraction;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)].map((n) => n.toFixed(1)).join(" ");
}

/**
 * Moves places on a circle apart until neighbours are a gap from each other.
 * @param {number[]} places in rising order
 * @param {number} gap at most 1 / places.length
 */
export function spread(places, gap) {
  const moved = [...places];
  for (let round = 0; round < 200 && moved.length > 1; round++) {
    moved.forEach((place, i) => {
      const next = (i + 1) % moved.length;
      const overlap = gap - (moved[next] + (next === 0 ? 1 : 0) - place);
      if (overlap > 0) [moved[i], moved[next]] = [place - overlap / 2, moved[next] + overlap / 2];
    });
  }
  return moved;
}

/**
 * @param {import("./survey.js").Group} group
 * @param {number | null} marker where the open document lies, if the group holds it
 */
function arc({ prefix, available }, marker) {
  const [from, to] = spanOf(prefix);
  const margin = Math.min(0.004, (to - from) / 6);
  const [a, middle, b] = [from + margin, (from + to) / 2, to - margin];
  const bend = `A${RING} ${RING} 0 0 1`;
  const drawn = shape("g", { class: `arc${marker === null ? "" : " open"}${available === false ? " unavailable" : ""}` },
    shape("path", { d: `M${at(a, RING)} ${bend} ${at(middle, RING)} ${bend} ${at(b, RING)}` }));
  if (prefix.length > 4 || available === false) return drawn;
  // The label makes way for the marker, and is never upside down.
  const place = marker !== null && Math.abs(marker - middle) < 0.1 ? (middle + (marker < middle ? to : from)) / 2 : middle;
  const turn = 360 * place + (place > 0.25 && place < 0.75 ? 180 : 0);
  const label = prefix.length > 1 ? prefix : prefix ? `prefix ${prefix}` : "all";
  drawn.append(shape("text", { transform: `translate(${at(place, RING - 1)}) rotate(${turn})` }, label));
  return drawn;
}

/**
 * @param {Element} svg
 * @param {import("./survey.js").Peer[]} peers
 * @param {import("./survey.js").Group[]} groups
 * @param {{point: string, timestamp: number, group?: import("./survey.js").Group} | null} open
 */
export function drawRing(svg, peers, groups, open) {
  const placed = peers.filter(({ point }) => point).sort((a, b) => (a.point < b.point ? -1 : 1));
  const gap = Math.min(0.05, 1 / placed.length);
  const radius = Math.min(15, gap * ORBIT * Math.PI * 0.8);
  const places = spread(placed.map(({ point }) => fractionOf(point)), gap);

  const [spokes, nodes] = [shape("g", {}), shape("g", {})];
  placed.forEach((peer, i) => {
    const fraction = fractionOf(peer.point);
    const member = open?.group?.members.find((m) => m.peer === peer.id);
    const doubted = peer.down || groups.some(({ members }) => members.some((m) => m.peer === peer.id && m.suspected));
    if (member) {
      const kind = doubted ? "suspected" : open?.group?.responsible === peer.id ? "responsible" : "";
      spokes.append(shape("path", { class: `spoke ${kind}`, d: `M${at(fraction, HUB)} L${at(fraction, RING - 9)}` }));
    }
    const node = shape("g", { class: `node${doubted ? " suspected" : member ? " holder" : ""}`, transform: `translate(${at(places[i], ORBIT)})` },
      shape("title", {}, `${peer.label} at ${peer.point.slice(0, 4)}…`),
      shape("circle", { r: radius }));
    if (radius >= 9) node.append(shape("text", {}, peer.dev ? peer.label.replace("peer", "") : peer.label.slice(-2)));
    if (peer.leads.length > 0) node.append(shape("text", { class: "star", x: radius * 0.85, y: -radius * 0.85 }, "★"));
    nodes.append(shape("path", { class: "stem", d: `M${at(fraction, RING + 9)} L${at(fraction, RING + 16)} L${at(places[i], ORBIT)}` }), node);
  });

  const arcs = groups.map((group) => arc(group, group === open?.group ? fractionOf(open.point) : null));
  const figure = clip(number(open ? open.timestamp : placed.length), 21);
  fill(svg, [
    shape("circle", { class: "track", r: RING }), spokes, ...arcs, nodes,
    shape("circle", { class: "hub", r: HUB }),
    shape("text", { class: "figure", y: -6, "font-size": Math.min(30, 140 / figure.length) }, figure),
    shape("text", { class: "caption", y: 19 }, open ? "timestamp" : placed.length === 1 ? "peer" : "peers"),
    ...(open ? [shape("path", { class: "marker", transform: `translate(${at(fractionOf(open.point), RING)})`, d: "M0-13 13 0 0 13-13 0Z" })] : []),
  ]);
}
