// The measures on offer: which of them, how well they work and how soon.

import { $, download, el, field, number, onFileChosen, sentence, textOf } from "../dom.js";
import { Job } from "../jobs.js";
import { numberField, numberIn, settle } from "../typed.js";

const job = new Job($("measures-job"), "Reading the measures");
let library = null;
let subject;
// Each has its `name`, whether it is `on`, and the `table` that states it. Null until the user changes something.
let own = null;
let rows = [];
let onChange;

const rounded = (value) => Number(value.toPrecision(12));

export const state = () => own;

export function restore(kept) {
  own = kept ? kept.map(({ name, on, table }) => ({ name: String(name), on: Boolean(on), table })) : null;
  library = null;
}

const tablesOf = (measures) => Object.fromEntries(measures.map(({ name, table }) => [name, table]));

/** The tables of those that are on offer; or null for the disease's own, which the assessment then chooses from. */
export const chosen = () => own && tablesOf(own.filter(({ on }) => on));

/** Asking to compare puts them on offer even where no capacity is threatened. */
export function adopt() {
  own = rows.length ? rows.map(({ name, box, table }) => ({ name, on: box.checked, table })) : null;
  $("reset-measures").hidden = !own;
}

export function summary() {
  const on = rows.filter(({ box }) => box.checked);
  const names = (some) => some.map(({ name }) => name.replaceAll("_", " ")).join(", ");
  const off = rows.filter((row) => !on.includes(row));
  const which = !off.length ? `all ${on.length}` : off.length < on.length ? `all but ${names(off)}` : names(on);
  return [which, ...on.flatMap(({ name, edits }) => [...edits].map(([label, value]) => `${name.replaceAll("_", " ")}: ${label.toLowerCase()} ${value}`))].join("; ");
}

/** A new value takes its 95% range along: by the same odds ratio if it is a share, and else by the same factor. */
function moved({ value, low, high }, to, isShare) {
  const odds = (share) => (isShare ? share / (1 - share) : share);
  const factor = odds(to) / odds(value);
  if (low === high || !(factor > 0 && factor < Infinity)) return { value: to };
  const shifted = (end) => rounded(isShare ? 1 / (1 + 1 / (factor * odds(end))) : factor * end);
  return { value: to, plausible: [shifted(low), shifted(high)] };
}

function editor(measure, on) {
  const row = { name: measure.name, box: el("input", { type: "checkbox", checked: on }), table: structuredClone(measure.table), edits: new Map() };
  const words = sentence(measure.label);
  const changed = () => (adopt(), onChange());
  const input = (label, value, limits, take) => {
    const node = numberField({ required: true, ariaLabel: `${label} of ${measure.label}` }, limits, value);
    node.addEventListener("understood", () => {
      take(numberIn(node));
      row.edits.set(label, numberIn(node));
      changed();
    });
    return field(label, node);
  };
  const share = (label, name, isShare) => {
    const stated = measure[name];
    const range = el("small", { className: "quiet" });
    const showRange = ([low, high] = []) => (range.textContent = low < high ? `${number(100 * low, 2)} to ${number(100 * high, 2)}` : "");
    showRange([stated.low, stated.high]);
    const node = input(label, rounded(100 * stated.value), { min: 0, ...(isShare && { max: 100 }) }, (value) => {
      row.table[name] = moved(stated, rounded(value / 100), isShare);
      showRange(row.table[name].plausible);
    });
    node.append(range);
    return node;
  };
  const plain = (label, name, limits) => input(label, measure[name], limits, (value) => (row.table[name] = value));
  row.box.onchange = changed;
  const title = el("div", {}, el("label", { className: "check" }, row.box, words), el("p", { className: "quiet" }, measure.about));
  const fields = [
    share("Effect (%)", "effect", measure.is_share),
    share("Compliance (%)", "compliance", true),
    plain("Lead time (days)", "lead_time", { min: 0 }),
    plain("Fewest days", "shortest_duration", { min: 0 }),
    plain("Severity (0 to 1)", "severity", { min: 0, max: 1 }),
  ];
  row.node = el("div", { className: "measure" }, title, el("div", { className: "values" }, ...fields));
  return row;
}

function show({ measures }) {
  rows = measures.map((each) => editor(each, own?.find(({ name }) => name === each.name)?.on ?? true));
  $("measures").replaceChildren(...rows.map(({ node }) => node));
  $("no-measures").hidden = rows.length > 0;
  $("compare").hidden = $("get-measures").hidden = !rows.length;
  $("reset-measures").hidden = !own;
}

/** Changes to one disease's measures are not carried over to another's. */
export async function setLibrary(found, getSubject) {
  if (library && library.file !== found.file) own = null;
  [library, subject] = [found, getSubject];
  show((own && (await job.run("offer", { ...subject(), measures: tablesOf(own) }))) || found);
}

export function start(changed) {
  onChange = changed;
  onFileChosen($("measures-file"), async (file) => {
    const found = await job.run("offer", { ...subject(), measures: await textOf(file) });
    if (!found) return;
    own = null;
    show(found);
    adopt();
    onChange();
  });
  $("reset-measures").onclick = () => {
    own = null;
    show(library);
    onChange();
  };
  $("get-measures").onclick = async () => {
    const found = (await settle($("measures"))) && (await job.run("offer", { ...subject(), measures: chosen() }));
    if (found) download({ name: "measures.toml", text: found.file });
  };
}
