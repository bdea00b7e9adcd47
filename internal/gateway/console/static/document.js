// The panel of the open document: its content, history and patches.
import { byId, element, fill, keyedList, onPress, onSubmit, setEnabled, setState, setText } from "./dom.js";
import { Editor } from "./editor.js";
import { byteSize, clip, indent, number, plural, sentence } from "./format.js";
import { Problem, update } from "./link.js";
import { toBytes } from "./msgpack.js";
import { coalesced, pause } from "./time.js";
import { rightsOf } from "./token.js";

/** A textarea with more than this takes too long over each keystroke. */
const MAX_SHOWN = 200_000;

/**
 * @typedef {import("./session.js").Session} Session
 * @typedef {import("./format.js").Row} Row
 */

export class DocumentPanel {
  #link;
  #survey;
  #redraw;
  /** @type {Session | null} */
  #session = null;
  /** The replica that the editor holds. @type {import("./replica.js").Replica | null} */
  #bound = null;
  /** The timestamp on the slider, or null to follow the latest. @type {number | null} */
  #at = null;
  /** What was last read from a peer for showing. @type {{timestamp: number, content: string, rows: Row[] | null} | null} */
  #read = null;
  #readProblem = "";
  #fetch = coalesced(() => this.#readWanted());

  #area = byId("editor", HTMLTextAreaElement);
  #viewer = byId("viewer", HTMLTextAreaElement);
  #slider = byId("slider", HTMLInputElement);
  #editor = new Editor(this.#area, (change) => this.#bound === this.#session?.replica && this.#session?.edit(change));
  #showRows = keyedList(byId("patches"), (/** @type {Row} */ row) => row, patchRow);

  /**
   * @param {import("./link.js").Link} link
   * @param {import("./survey.js").Survey} survey
   * @param {() => void} redraw asks for a call of draw
   */
  constructor(link, survey, redraw) {
    this.#link = link;
    this.#survey = survey;
    this.#redraw = redraw;
    this.#slider.addEventListener("input", () => this.#goTo(this.#slider.value === this.#slider.max ? null : this.#slider.valueAsNumber));
    onPress(byId("latest"), () => this.#goTo(null));
    onPress(byId("dismiss"), () => {
      if (this.#session) this.#session.notice = null;
      byId("name").focus();
      redraw();
    });
    onSubmit(byId("append", HTMLFormElement), () => this.#append());
  }

  /** @param {Session | null} session */
  open(session) {
    [this.#session, this.#at, this.#read, this.#readProblem] = [session, null, null, ""];
    if (session) session.onText = (change) => this.#session === session && this.#bind() && this.#editor.change(change);
    setText(byId("append-error"), "");
    this.draw();
  }

  draw() {
    const session = this.#session;
    byId("welcome").hidden = session !== null;
    byId("content-card").hidden = byId("patches-card").hidden = session === null;
    this.#bind();
    if (!session) return;

    if (!session.loaded) [this.#at, this.#read] = [null, null];
    if (this.#at !== null) this.#at = Math.max(this.#at, session.trimmed);
    if (this.#wanted() !== null) this.#fetch();
    setText(byId("name"), session.name);
    setText(byId("type"), session.loaded ? session.type || "new" : "");
    this.#drawState(session);
    this.#drawContent(session);
    this.#drawHistory(session);
    fill(byId("others"), [...session.presence.others.values()].map(({ peer }) => element("li", "", `Another window, through ${this.#survey.label(peer)}`)));
  }

  /**
   * Gives the editor the open document's replica, unless that is too long.
   * @returns {boolean} whether the editor had it already
   */
  #bind() {
    const replica = this.#session?.replica;
    const fitting = replica && replica.text.length <= MAX_SHOWN ? replica : null;
    if (fitting === this.#bound) return fitting !== null;
    this.#bound = fitting;
    this.#editor.reset(fitting?.text ?? "");
    return false;
  }

  /** @param {Session} session */
  #drawState(session) {
    const { unsent, notice } = session;
    const connected = this.#link.state === "open";
    const problem = connected ? session.writeProblem || session.readProblem || this.#readProblem : "no peer is within reach";
    const state = byId("saving");
    if (unsent > 0) setState(state, "busy", `${plural(unsent, "unsent character")}`);
    else if (this.#at !== null) setState(state, "idle", "Past version, read-only");
    else if (!session.loaded || problem) setState(state, problem ? "bad" : "idle", problem ? "Not up to date" : "Loading…");
    else if (!rightsOf(this.#link.token).write) setState(state, "idle", "Live, read-only");
    else if (!session.type) setState(state, "idle", "Not created yet");
    else setState(state, "good", this.#bound ? "All edits committed" : "Live");
    setText(byId("trouble"), problem && sentence(problem) + (unsent > 0 ? " Your edits are kept, and will be sent." : ""));

    const rescued = byId("rescued", HTMLTextAreaElement);
    byId("notice").hidden = !notice;
    rescued.hidden = notice?.text === undefined;
    setText(byId("notice-reason"), notice ? notice.reason + (rescued.hidden ? "" : " This is the text with your unsaved edits:") : "");
    setText(rescued, notice?.text ?? "");
  }

  /** @param {Session} session */
  #drawContent(session) {
    const { type, replica, loaded } = session;
    const { write } = rightsOf(this.#link.token);
    const editing = !loaded || (this.#bound !== null && this.#at === null);
    this.#area.hidden = !editing;
    this.#area.readOnly = !loaded || !write;
    this.#area.placeholder = loaded && write ? placeholder(type, "dev" in document.body.dataset) : "";
    this.#viewer.hidden = editing || type === "log";
    this.#viewer.classList.toggle("code", type === "json");
    this.#viewer.classList.toggle("past", this.#at !== null);
    if (!this.#viewer.hidden) setText(this.#viewer, (this.#at !== null || !replica ? this.#read?.content : null) ?? bounded(replica?.text ?? ""));

    byId("append").hidden = !write || this.#at !== null || (type !== "log" && type !== "json");
    byId("patch", HTMLInputElement).placeholder = type === "json" ? '[{"op":"add","path":"/a","value":1}]' : "Any text";
  }

  /** @param {Session} session */
  #drawHistory({ timestamp, trimmed, rows: latest }) {
    const at = this.#at ?? timestamp;
    const position = `${number(at)} of ${number(timestamp)}`;
    Object.assign(this.#slider, { min: trimmed, max: timestamp, value: at, ariaValueText: `timestamp ${position}` });
    setText(byId("position"), position);
    setEnabled(byId("latest"), this.#at !== null);

    const rows = ((this.#at === null ? null : this.#read?.rows) ?? latest).filter((row) => row.timestamp > trimmed);
    this.#showRows(rows.toReversed());
    const range = rows.length > 0 ? `${number(rows[0].timestamp)} to ${number(rows[rows.length - 1].timestamp)}, newest first` : "";
    setText(byId("patches-note"), [range, trimmed > 0 && `trimmed through ${number(trimmed)}`].filter(Boolean).join(" · "));
  }

  /** @param {number | null} at */
  #goTo(at) {
    if (this.#at === null && this.#session?.type === "text") this.#read = null;
    [this.#at, this.#readProblem] = [at, ""];
    this.draw();
  }

  /** @returns {number | null} the timestamp at which something to show has yet to be read */
  #wanted() {
    const session = this.#session;
    if (!session?.loaded) return null;
    if (this.#at !== null) return this.#read?.timestamp === this.#at && this.#read.rows ? null : this.#at;
    // The console leaves applying JSON Patch to the peers.
    return session.type === "json" && this.#read?.timestamp !== session.timestamp ? session.timestamp : null;
  }

  async #readWanted() {
    const [session, timestamp, past] = [this.#session, this.#wanted(), this.#at !== null];
    if (!session || timestamp === null) return;
    let rest = 500;
    try {
      const [content, rows] = await Promise.all([session.content(timestamp), past ? session.rowsThrough(timestamp) : null]);
      if (session !== this.#session) return;
      this.#read = { timestamp, rows, content: bounded(session.type === "json" ? indent(clip(content, MAX_SHOWN)) : content) };
      this.#readProblem = "";
      rest = past ? 0 : 100 + content.length / 2000; // a busy, large document must not be read without pause
    } catch (error) {
      if (session === this.#session && this.#wanted() !== null) this.#readProblem = Problem.from(error).message;
    }
    this.#redraw();
    await pause(rest);
  }

  async #append() {
    const [input, session] = [byId("patch", HTMLInputElement), this.#session];
    const refusal = await update(this.#link, { name: session?.name, type: session?.type, patches: [toBytes(input.value)] }).then(() => null, Problem.from);
    setText(byId("append-error"), sentence(refusal?.message ?? ""));
    if (!refusal) input.value = "";
  }
}

/** @param {string} content */
function bounded(content) {
  if (content.length <= MAX_SHOWN) return content;
  return `[Too long to show here. This is the beginning; "ctrm get" prints it all.]\n\n${clip(content, MAX_SHOWN / 4)}`;
}

/**
 * @param {string} type
 * @param {boolean} dev
 */
function placeholder(type, dev) {
  if (!dev) return type ? "Type here. Every edit becomes a patch." : "No document has this name. Type here to create it.";
  return "Type here. Every edit becomes a patch with the next timestamp.\n\nThen open a second window, type in both, and stop the peer marked as responsible. The timestamps carry on without a gap.";
}

/** @param {Row} row */
function patchRow({ timestamp, size, parts }) {
  const summary = element("span", "summary", ...parts.flatMap(({ kind, text }) => [element("bdi", kind, text), " "]));
  return { node: element("li", "", element("span", "timestamp", number(timestamp)), " ", summary, element("span", "count", byteSize(size))) };
}
