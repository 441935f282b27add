// Number and date fields. The server reads them as it reads a file, and the field says what was understood, or asks.

import { el } from "./dom.js";
import { ask } from "./jobs.js";

// These have one meaning, and need no request. A point before exactly three digits may separate thousands.
const PLAIN = /^-?(\d{1,15}|0\.\d+|\d{1,15}\.(\d{1,2}|\d{4,}))$/;
const ISO_DATE = /^\d{4}-\d\d-\d\d$/;
// For a file without dates.
const DAY_NUMBER = /^-?\d{1,4}(\.\d{1,2})?$/;
// `data-date` is "start" or "end": the day to take of a week or a month.
const FIELD = "input:is([inputmode=decimal], [data-date])";
const LONG_DATE = new Intl.DateTimeFormat("en-GB", { dateStyle: "long", timeZone: "UTC" });
const LONGEST_CLICK_MILLISECONDS = 600;
const understood = new WeakMap();
const remarks = new WeakMap();
let count = 0;

// Thin spaces, since a comma or a point between thousands is what was in doubt.
const spaced = (value) => String(value).replace(/^-?\d{5,}/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, "\u202f"));
const shown = (value) => (ISO_DATE.test(value) ? LONG_DATE.format(new Date(value)) : spaced(value));

/** `limits` may have `min`, `max` and `whole`. */
export function numberField(properties, limits = {}, value = null) {
  const input = el("input", { inputMode: "decimal", autocomplete: "off", ...properties });
  Object.assign(input.dataset, limits);
  setNumber(input, value);
  return input;
}

export function setNumber(input, value) {
  const isNumber = Number.isFinite(value);
  input.value = isNumber ? String(value) : "";
  understood.set(input, { text: input.value, value: isNumber ? value : null });
  remark(input, []);
}

export function setDate(input, text) {
  input.value = text;
  understood.delete(input);
  remark(input, []);
}

/** The value; null if the field is empty; NaN if it has not been understood. */
function valueIn(input) {
  const known = understood.get(input);
  if (known?.text === input.value) return known.value;
  const text = input.value.trim();
  if (!text) return null;
  if (input.dataset.date) return DAY_NUMBER.test(text) || (ISO_DATE.test(text) && new Date(text).toJSON()?.startsWith(text)) ? text : NaN;
  return PLAIN.test(text) ? Number(text) : NaN;
}

export { valueIn as numberIn };

/** The ISO date or the day number; or else the text as it stands, so that a date in doubt is never dropped. */
export const dateIn = (input) => valueIn(input) || input.value.trim();

function remark(input, parts, isFault = false) {
  remarks.get(input)?.remove();
  input.ariaInvalid = isFault;
  if (!parts.length) return input.removeAttribute("aria-describedby");
  const node = el("span", { className: `understood ${isFault ? "fault" : ""}`, role: "status", id: `understood-${count++}` }, ...parts);
  input.setAttribute("aria-describedby", node.id);
  remarks.set(input, node);
  // Outside any label, so that the field keeps its name.
  (input.closest("label") ?? input).after(node);
}

function faultOf({ dataset: { min, max, whole }, required }, value) {
  if (value === null) return required && "A number is needed.";
  if (whole && !Number.isInteger(value)) return `${shown(value)} is not a whole number.`;
  if (value < Number(min ?? -Infinity)) return `${shown(value)} is below the least, ${shown(min)}.`;
  return value > Number(max ?? Infinity) && `${shown(value)} is above the most, ${shown(max)}.`;
}

function accept(input, value) {
  const fault = faultOf(input, value);
  const isNew = understood.get(input)?.value !== value;
  understood.set(input, { text: input.value, value: fault ? NaN : value });
  const isEvident = value === null || input.value.trim() === String(value);
  remark(input, fault ? [fault] : isEvident ? [] : [`Read as ${shown(value)}`], Boolean(fault));
  // A field sends this in place of "change", once it holds a new and usable value.
  if (isNew && !fault) input.dispatchEvent(new Event("understood", { bubbles: true }));
  return !fault;
}

async function understand(input) {
  const text = input.value;
  const known = valueIn(input);
  if (!Number.isNaN(known)) return accept(input, known);
  if (understood.get(input)?.text === text) return false;
  const { date } = input.dataset;
  const asking = date ? ask("date", { text, is_start: date === "start" }) : ask("number", { text });
  const { values, problem } = await asking.catch((problem) => ({ problem }));
  if (input.value !== text) return understand(input);
  if (understood.get(input)?.text === text) return !Number.isNaN(valueIn(input));
  if (values?.length === 1) return accept(input, values[0]);
  if (!problem) understood.set(input, { text, value: NaN });
  const choices = (values ?? []).map((value) => {
    const onclick = () => {
      accept(input, value);
      input.focus();
    };
    return el("button", { type: "button", onclick }, shown(value));
  });
  const refusal = date ? "This is not a date. Write it like 31 March 2020." : "This is not a number.";
  remark(input, choices.length ? ["Do you mean ", choices[0], " ", el("span", { className: "unbroken" }, "or ", choices[1], "?")] : [problem?.message ?? refusal], true);
  return false;
}

export const understandAll = () => Promise.all([...document.querySelectorAll(FIELD)].filter(({ value }) => value).map(understand));

/** Whether all the fields within these hold usable values. If not, the first that does not gets the focus. */
export async function settle(...places) {
  await released;
  const fields = places.flatMap((place) => [...place.querySelectorAll(FIELD)]).filter((input) => !input.disabled && !input.closest(":is(.field, .fields)[hidden]"));
  const good = await Promise.all(fields.map(understand));
  const faulty = fields[good.indexOf(false)];
  for (let node = faulty; node; node = node.parentElement) if (node.tagName === "DETAILS") node.open = true;
  faulty?.focus();
  return !faulty;
}

for (const input of document.querySelectorAll("input[inputmode=decimal]")) setNumber(input, valueIn(input));

// A remark that appeared during a click would move the button from under the pointer.
let released = Promise.resolve();
document.addEventListener("pointerdown", () => {
  released = new Promise((resolve) => {
    for (const kind of ["pointerup", "pointercancel"]) addEventListener(kind, () => setTimeout(resolve), { once: true });
    setTimeout(resolve, LONGEST_CLICK_MILLISECONDS); // a list that opens takes the release for itself
  });
});
document.addEventListener("change", ({ target }) => target.matches(FIELD) && released.then(() => understand(target)));
