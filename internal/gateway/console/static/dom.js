// Building and updating elements. Strings only ever become text, and an update
// leaves alone what has not changed, so focus and selections survive a redraw.

/**
 * @template {Element} [T=HTMLElement]
 * @param {string} id
 * @param {new () => T} [kind]
 * @returns {T}
 */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof (kind ?? HTMLElement))) throw new TypeError(`the page has no fitting element #${id}`);
  return /** @type {any} */ (found);
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, `${value}`);
  made.append(...children);
  return made;
}

/**
 * @param {Element} target
 * @param {string} text
 */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** @typedef {"good" | "busy" | "bad" | "idle"} Tone */

/**
 * @param {HTMLElement} target
 * @param {Tone} tone
 * @param {string} text
 */
export function setState(target, tone, text) {
  target.dataset.tone = tone;
  setText(target, text);
}

/**
 * Unlike the disabled attribute, this leaves the button its focus.
 * @param {Element} button
 * @param {boolean} enabled
 */
export function setEnabled(button, enabled) {
  button.setAttribute("aria-disabled", `${!enabled}`);
}

/**
 * @param {Element} button
 * @param {() => unknown} action runs unless the button is disabled
 */
export function onPress(button, action) {
  button.addEventListener("click", () => button.getAttribute("aria-disabled") === "true" || action());
}

/**
 * @param {HTMLFormElement} form
 * @param {() => Promise<void> | void} action runs once at a time
 */
export function onSubmit(form, action) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    try {
      await action();
    } finally {
      form.ariaBusy = "false";
    }
  });
}

/**
 * Replaces content that holds nothing focusable, if it differs.
 * @param {Element} parent
 * @param {Node[]} children
 */
export function fill(parent, children) {
  const old = parent.childNodes;
  if (old.length !== children.length || children.some((child, i) => !child.isEqualNode(old[i]))) parent.replaceChildren(...children);
}

/**
 * Returns a function that makes parent's children mirror a list, with one lasting
 * element for each key.
 * @template T
 * @param {Element} parent
 * @param {(item: T) => unknown} keyOf
 * @param {(item: T) => {node: Element, update?: (item: T) => void}} create
 * @returns {(items: T[]) => void}
 */
export function keyedList(parent, keyOf, create) {
  /** @type {Map<unknown, ReturnType<typeof create>>} */
  let entries = new Map();
  return (items) => {
    const old = entries;
    entries = new Map(items.map((item) => [keyOf(item), old.get(keyOf(item)) ?? create(item)]));
    for (const [key, { node }] of old) if (!entries.has(key)) node.remove();
    let next = parent.firstElementChild;
    for (const { node } of entries.values()) {
      if (node === next) next = node.nextElementSibling;
      else parent.insertBefore(node, next);
    }
    for (const item of items) entries.get(keyOf(item))?.update?.(item);
  };
}
