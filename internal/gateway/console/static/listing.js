// The list of documents, and the form that creates one.
import { byId, element, keyedList, onPress, onSubmit, setEnabled, setText } from "./dom.js";
import { number, sentence } from "./format.js";
import { Problem, update } from "./link.js";
import { toBytes } from "./msgpack.js";
import { coalesced } from "./time.js";
import { rightsOf } from "./token.js";

const PAGE = 20;

/** @typedef {{name: string, type: string, timestamp: number}} Doc */

/** @param {string} name */
export const hashOf = (name) => `#${new URLSearchParams({ doc: name })}`;

export class Listing {
  #link;
  /** The cursors that lead to this page, which is the last of them. */
  #cursors = [""];
  #next = "";
  /** Set until the page that was turned to has come. */
  #turning = false;
  /** @type {Doc[] | null} */
  #docs = null;
  #problem = "";
  /** @type {import("./session.js").Session | null} */
  #open = null;
  #prefix = byId("prefix", HTMLInputElement);
  #show = keyedList(byId("list"), (/** @type {Doc} */ doc) => doc.name, (doc) => this.#row(doc.name));
  refresh = coalesced(() => this.#load());

  /** @param {import("./link.js").Link} link */
  constructor(link) {
    this.#link = link;
    this.#prefix.addEventListener("input", () => this.#turnTo([""]));
    onPress(byId("next"), () => this.#turnTo([...this.#cursors, this.#next]));
    onPress(byId("previous"), () => this.#turnTo(this.#cursors.slice(0, -1)));
    creationForm(link, this.refresh);
  }

  /** @param {import("./session.js").Session | null} open */
  draw(open) {
    this.#open = open;
    this.#show(this.#docs ?? []);
    const none = this.#prefix.value ? "No name starts with that." : "There are no documents yet.";
    setText(byId("list-note"), sentence(this.#problem) || (this.#docs?.length === 0 ? none : ""));
    byId("new").hidden = !rightsOf(this.#link.token).write;
    byId("pager").hidden = this.#cursors.length === 1 && !this.#next;
    setText(byId("page"), `Page ${this.#cursors.length}`);
    setEnabled(byId("previous"), this.#cursors.length > 1);
    setEnabled(byId("next"), this.#next !== "" && !this.#turning);
  }

  /** @param {string[]} cursors */
  #turnTo(cursors) {
    [this.#cursors, this.#turning] = [cursors, true];
    this.draw(this.#open);
    this.refresh();
  }

  async #load() {
    const cursors = this.#cursors;
    try {
      // Stale, so that there is a list even while a group has no majority.
      const page = await this.#link.call("list", { prefix: this.#prefix.value, cursor: cursors.at(-1), limit: PAGE, stale: true });
      if (cursors !== this.#cursors) return;
      [this.#docs, this.#next, this.#problem, this.#turning] = [page.docs ?? [], page.cursor ?? "", "", false];
    } catch (error) {
      const problem = Problem.from(error);
      this.#problem = this.#link.state === "open" ? problem.message : "";
      if (!problem.passing) [this.#docs, this.#next] = [[], ""];
    }
    this.draw(this.#open);
  }

  /** @param {string} name */
  #row(name) {
    const [type, timestamp] = [element("span", "tag"), element("span", "count")];
    const link = element("a", "", element("bdi", "", name), " ", type, " ", timestamp);
    [link.href, link.title, timestamp.title] = [hashOf(name), name, "Latest timestamp"];
    return {
      node: element("li", "", link),
      update: (/** @type {Doc} */ doc) => {
        const open = this.#open?.name === name ? this.#open : null;
        link.ariaCurrent = open && "page";
        setText(type, doc.type);
        setText(timestamp, number(Math.max(doc.timestamp, open?.timestamp ?? 0)));
      },
    };
  }
}

/**
 * @param {import("./link.js").Link} link
 * @param {() => void} onCreated
 */
function creationForm(link, onCreated) {
  const [form, toggle, error] = [byId("create", HTMLFormElement), byId("new"), byId("create-error")];
  const [name, type, first] = [byId("new-name", HTMLInputElement), byId("new-type", HTMLSelectElement), byId("new-patch", HTMLInputElement)];
  /** @param {boolean} shown */
  const show = (shown) => {
    form.hidden = !shown;
    toggle.ariaExpanded = `${shown}`;
    setText(error, "");
    (shown ? name : toggle).focus();
  };
  onPress(toggle, () => show(Boolean(form.hidden)));
  form.addEventListener("keydown", ({ key }) => key === "Escape" && show(false));
  // A log has no empty patch to start it with.
  type.addEventListener("change", () => {
    first.required = type.value === "log";
    for (const part of [first, ...(first.labels ?? [])]) part.hidden = !first.required;
  });
  onSubmit(form, async () => {
    try {
      await create(link, name.value, type.value, type.value === "log" ? first.value : "[]");
    } catch (refusal) {
      return setText(error, sentence(Problem.from(refusal).message));
    }
    show(false);
    location.hash = hashOf(name.value);
    name.value = first.value = "";
    onCreated();
  });
}

/**
 * @param {import("./link.js").Link} link
 * @param {string} name
 * @param {string} type
 * @param {string} patch
 */
async function create(link, name, type, patch) {
  const fields = { name, type, patches: [toBytes(patch)] };
  const taken = new Problem({ code: "conflict", detail: "a document has that name already" });
  const refusal = await update(link, { ...fields, expect: 0 }).then(() => null, Problem.from);
  if (!refusal) return;
  if (refusal.code !== "conflict") throw refusal.code === "wrong_type" ? taken : refusal;
  // The name may be that of a deleted document, whose timestamps go on.
  const absence = await link.call("patches", { name, after: refusal.timestamp, limit: 1 }).then(() => taken, Problem.from);
  if (absence.code !== "not_found") throw absence;
  await update(link, { ...fields, expect: refusal.timestamp });
}
