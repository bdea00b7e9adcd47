// Asks for a token, and keeps it for the life of the tab.
import { byId, onPress, onSubmit, setText } from "./dom.js";
import { sentence } from "./format.js";
import { toText } from "./msgpack.js";

const STORED = "ctrm-token";

/** A browser that blocks storage throws on the mere mention of it. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

/**
 * Reads what a token claims, only so as not to offer what the peer would refuse.
 * @param {string} token empty if the peer asks for none
 * @returns {{write: boolean, admin: boolean}}
 */
export function rightsOf(token) {
  try {
    const claims = atob(token.split(".")[1].replaceAll("-", "+").replaceAll("_", "/"));
    const { scope } = JSON.parse(toText(Uint8Array.from(claims, (byte) => byte.charCodeAt(0))));
    return { write: scope === "write" || scope === "admin", admin: scope === "admin" };
  } catch {
    return { write: true, admin: true };
  }
}

/**
 * @param {import("./link.js").Link} link
 * @returns {() => void} what redraws the form
 */
export function tokenForm(link) {
  const [form, input, error, forget] = [byId("token-form", HTMLFormElement), byId("token", HTMLInputElement), byId("token-error"), byId("change-token")];
  link.token = storage()?.getItem(STORED) ?? "";
  onSubmit(form, () => {
    const token = input.value.trim();
    if (!/^[\w.-]+$/.test(token)) return setText(error, 'That is not a token. Paste it exactly as "ctrm token" printed it.');
    input.value = "";
    storage()?.setItem(STORED, token);
    link.useToken(token);
  });
  onPress(forget, () => {
    storage()?.removeItem(STORED);
    location.reload(); // which also drops all that the token has shown
  });
  return () => {
    forget.hidden = link.state !== "open" || !link.token;
    if (link.state === "connecting") return;
    form.hidden = link.state === "open";
    setText(error, sentence(link.refusal));
    if (!form.hidden) input.focus();
  };
}
