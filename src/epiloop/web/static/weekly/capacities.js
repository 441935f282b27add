// What each capacity limits, and by which period it is counted. Their numbers are with the places.

import { $, el, field, offer } from "../dom.js";

// The names under which their numbers are kept, and their files are sent.
const ROLES = ["capacity", "capacity2", "capacity3", "capacity4"];
const PERIODS = [["week", "a week"], ["day", "a day"]];
let rows = [];
let offered = { names: [], choices: [], leading: "cases", isWeekly: false };
let onChange;

const isFlow = (row) => Boolean(offered.names.find(({ name }) => name === row.of.value)?.is_flow);

/** Each has its `role`, its `title`, the name that it is `of`, its period (`per`) or null, and a `slot` for a number. */
export const all = () => rows.map((row) => ({ role: row.role, title: row.title, slot: row.slot, of: row.of.value, per: isFlow(row) ? row.per.value : null }));

export const state = () => rows.map(({ of, per }) => ({ of: of.value, per: per.value }));

export function restore(kept = [{}]) {
  rows = [];
  $("capacities").replaceChildren();
  kept.slice(0, ROLES.length).forEach(add);
}

/** `stated` has what the user chose. The rest follows the file and the model. */
function add({ of, per }) {
  const at = rows.length;
  const title = at ? `Capacity ${at + 1}` : "Capacity";
  const row = { role: ROLES[at], title, stated: { of, per }, slot: el("div", { className: "field" }), of: el("select"), per: offer(el("select"), PERIODS) };
  for (const key of ["of", "per"]) row[key].onchange = () => ((row.stated[key] = row[key].value), refresh());
  row.remove = el("button", { type: "button", className: "link", onclick: removeLast }, `Remove ${title.toLowerCase()}`);
  $("capacities").append(el("div", { className: "fields" }, row.slot, field(`${title} is for`, row.of), field(at ? `${title} is counted` : "Counted", row.per), row.remove));
  rows.push(row);
  refresh();
}

function removeLast() {
  rows.pop().slot.parentNode.remove();
  refresh();
  onChange();
  $("add-capacity").focus();
}

/** By default the first is of the admissions if they lead, and else of the beds. */
function refresh() {
  const { choices, leading, isWeekly } = offered;
  const names = choices.map(([name]) => name);
  const usual = [...(leading === "admissions" ? [leading] : []), ...["H", leading, "admissions"].filter((name) => names.includes(name)), ...names];
  const taken = rows.map(({ stated }) => stated.of);
  for (const row of rows) {
    const wanted = String(row.stated.of || (usual.find((name) => !taken.includes(name)) ?? leading));
    taken.push(wanted);
    offer(row.of, names.includes(wanted) ? choices : [[wanted], ...choices], wanted);
    offer(row.per, PERIODS, row.stated.per || (isWeekly ? "week" : "day"));
    row.per.closest(".field").hidden = !isFlow(row);
    row.remove.hidden = row === rows[0] || row !== rows.at(-1);
  }
  $("add-capacity").parentNode.hidden = rows.length === ROLES.length;
}

/** The model's `names` and the `choices` of them; and the name of the `leading` series, and whether it `isWeekly`. */
export function setOffer(given) {
  offered = given;
  refresh();
}

export function start(changed) {
  onChange = changed;
  $("add-capacity").onclick = () => {
    add({});
    onChange();
    const { slot, of } = rows.at(-1);
    (slot.querySelector("input") ?? of).focus();
  };
}
