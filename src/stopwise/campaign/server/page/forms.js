// What the page's forms share: their fields, and sending a row.
import { element } from "./figures.js";

export const byId = (id) => document.getElementById(id);
export const make = (tag, properties, ...children) => Object.assign(element(tag, ...children), properties);
export const firstInput = (control) => (control instanceof RadioNodeList ? control[0] : control);
export const inWords = (value, kind) => (kind === "yes_no" ? (["no", "yes"][value] ?? value) : value);

// The labelled control for a column, which its form knows by `key`. A reading may be `pending`, under that word.
export function field({ name, kind, hint, names, pending }, key) {
  const later = pending ? [pending] : [];
  if (kind === "yes_no") {
    const radio = (value) => element("label", make("input", { type: "radio", name: key, value }), value);
    return element("fieldset", element("legend", name), ...["yes", "no", "failed", ...later].map(radio));
  }
  if (names) {
    const values = ["", ...names, ...(kind === "number" ? ["NA"] : []), ...later];
    const list = make("select", { name: key }, ...values.map((value) => make("option", { value }, value)));
    return element("label", element("span", name), list);
  }
  const input = make("input", { type: "text", name: key, spellcheck: false });
  const hints = hint ? [element("small", pending ? `${pending} if late; ${hint}` : hint)] : [];
  return element("label", element("span", name), input, ...hints);
}

// The reply has the `row` that was written, or else an `error`. `button` is the one that would send it again.
export async function post(route, body, button, key = null) {
  const headers = { Prefer: "return=minimal", ...(key && { "Idempotency-Key": key }) };
  try {
    return await (await fetch(route, { method: "POST", body, headers })).json();
  } catch {
    return { error: `No reply came. Press ${button} again: nothing will be recorded twice.` };
  }
}
