// The population and the capacities: for the place, or for each group.

import { $, el, field, onFileChosen, table } from "../dom.js";
import { numberField, numberIn, understandAll } from "../typed.js";
import * as capacities from "./capacities.js";
import * as rows from "./rows.js";

// Numbers are kept by the rows that they are for, so that one region never gets another's.
let kept = new Map();
// For each place: its `key`, its `group`, and its `fields` by role.
let inputs = [];
const files = new Map();
let onChange;

export const keyOf = (where) => JSON.stringify(Object.entries(where).sort());
const attached = (role) => rows.by() !== null && files.get(role);
const columns = () => [{ role: "population", title: "Population" }, ...capacities.all()];
const heading = ({ role, title }) => (role === "capacity" ? `${title} (optional)` : title);

export function state() {
  remember();
  return Object.fromEntries(kept);
}

export function restore(given = {}) {
  inputs = [];
  files.clear();
  kept = new Map(Object.entries(given));
}

/** A number in doubt is kept as it was typed, to be asked about again and not dropped. */
function remember() {
  const held = (input) => (Number.isNaN(numberIn(input)) ? input.value : numberIn(input));
  for (const { key, fields } of inputs) {
    kept.set(key, Object.fromEntries(Object.entries(fields).map(([role, input]) => [role, held(input)])));
  }
}

function inputsOf(group) {
  const key = keyOf(rows.where(group));
  const input = ({ role, title }) => {
    const named = group === undefined ? { id: role } : { ariaLabel: `${title.toLowerCase()} of ${group}` };
    const disabled = Boolean(attached(role));
    const required = role === "population";
    const held = disabled ? null : kept.get(key)?.[role];
    const node = numberField({ ...named, disabled, required, placeholder: disabled ? "in the file" : "" }, { min: Number(required) }, held);
    return typeof held === "string" ? Object.assign(node, { value: held }) : node;
  };
  return { key, group, fields: Object.fromEntries(columns().map((column) => [column.role, input(column)])) };
}

function changed() {
  show();
  onChange();
}

function fileButtons() {
  const button = ({ role, title }) => {
    const input = el("input", { id: `${role}-file`, className: "unseen", type: "file" });
    onFileChosen(input, (file) => (files.set(role, file), changed()));
    const what = { population: "of populations", capacity: "of capacities" }[role] ?? `for ${title.toLowerCase()}`;
    return el("label", { className: "button" }, files.has(role) ? `${title}: ${files.get(role).name}` : `Load a file ${what}`, input);
  };
  const forget = el("button", { type: "button", className: "link", hidden: !files.size, onclick: () => (files.clear(), changed()) }, "Remove the files");
  return [...columns().map(button), forget];
}

export function show() {
  remember();
  const all = columns();
  // A capacity that was removed must not leave its numbers to the next that is added.
  const isGone = (role) => all.every((column) => column.role !== role);
  [...files.keys()].filter(isGone).forEach((role) => files.delete(role));
  for (const [key, numbers] of kept) kept.set(key, Object.fromEntries(Object.entries(numbers).filter(([role]) => !isGone(role))));
  const groups = rows.groups();
  inputs = groups.length ? groups.map(inputsOf) : [inputsOf()];
  $("place-files").replaceChildren(...(groups.length ? fileButtons() : []));
  const [{ fields }] = inputs;
  for (const column of all.slice(1)) {
    column.slot.hidden = groups.length > 0;
    column.slot.replaceChildren(...(groups.length ? [] : [el("label", {}, heading(column), fields[column.role])]));
  }
  const grid = () => table([rows.by(), ...all.map(heading)], inputs.map((each) => [each.group, ...Object.values(each.fields)]));
  $("places").replaceChildren(groups.length ? el("div", { className: "scroll" }, grid()) : field("Population", fields.population));
  understandAll();
}

/** A number, or one for each group that has it; null for a file; undefined if there is none. */
function given(role) {
  if (attached(role)) return null;
  const known = inputs.map(({ group, fields }) => [group || "unnamed", numberIn(fields[role])]).filter(([, value]) => value !== null);
  if (!known.length) return undefined;
  return rows.by() === null ? known[0][1] : Object.fromEntries(known);
}

function problemWith(limits) {
  for (const limit of limits) {
    const first = limits.find(({ of }) => of === limit.of);
    if (first !== limit) return { message: `two capacities limit ${limit.of}`, hint: `Choose something else under “${limit.title} is for”.` };
    const lacking = !attached(limit.role) && inputs.find(({ fields }) => numberIn(fields[limit.role]) === null);
    if (lacking) return { message: `there is no ${limit.title.toLowerCase()} for ${lacking.group}`, hint: "Give one for each, or for none." };
  }
}

/** The numbers, in which null stands for a file, and those `files`. A capacity without a number is left out. */
export function request() {
  const limits = capacities.all().filter(({ role }) => given(role) !== undefined);
  // The server knows a capacity's file by its place among those that are sent.
  const sent = limits.map(({ role }, at) => [capacities.all()[at].role, attached(role)]);
  return {
    population: given("population"),
    capacity: Object.fromEntries(limits.map(({ role, of }) => [of, given(role)])),
    per: Object.fromEntries(limits.filter(({ per }) => per).map(({ of, per }) => [of, per])),
    files: [["population", attached("population")], ...sent].filter(([, file]) => file),
    problem: problemWith(limits),
  };
}

export function start(handler) {
  onChange = handler;
  capacities.start(changed);
}
