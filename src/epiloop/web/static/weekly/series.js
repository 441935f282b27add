// The columns that are used, what each stands for, and a chart of it as reported.

import { colour, draw, forget, line } from "../charts.js";
import { $, el, field, list, number, offer } from "../dom.js";
import { KINDS } from "../wording.js";

const MOST_SERIES = 8;
let rows = [];
let columns = [];
let meanings = new Map();
let names = [];
let onChange;

// A table that is wide by date has one series, and no column to name.
const isChosen = ({ column }) => Boolean(column.value) || !columns.length;
const described = ({ name, column, kind }) => ({ name: name.value, column: column.value || null, kind: kind.value || null });

export const chosen = () => rows.filter(isChosen).map(described);
/** Each column with what it stands for, unless its name says so. */
export const meaningsInWords = () => rows.filter(isChosen).map(({ column: { value: column }, name }) => {
  const words = name.selectedOptions[0].text;
  return name.value.length > 1 && column.includes(name.value) ? column : column ? `${column} as ${words}` : words;
});
export const isReady = () => rows.length > 0 && rows.every((row) => isChosen(row) && row.found?.values && !row.needsKind);
export const isWeekly = () => rows[0]?.found?.period > 1;

function columnChoices(wanted) {
  if (!columns.length) return [["", "The table's values"]];
  const counted = columns.includes("rows") ? [] : [["rows", "Count the rows: each is one case"]];
  return [["", "Choose a column"], ...[...new Set([...columns, wanted || columns[0]])].filter((name) => name !== "rows" || !counted.length).map((name) => [name]), ...counted];
}

/** A name that the model lacks stays chosen, and is refused, since another in its place would be a wrong answer. */
function offerNames(select, wanted) {
  offer(select, names.some(([name]) => name === wanted) ? names : [[wanted], ...names], wanted);
}

export function setNames(offered) {
  names = offered;
  for (const { name } of rows) offerNames(name, name.value);
}

export function restore(kept = []) {
  rows.forEach((row) => row.remove());
  columns = kept.map(({ column }) => column).filter(Boolean).map(String);
  kept.slice(0, MOST_SERIES).forEach((each) => add(each));
}

function add({ name, column, kind }) {
  const row = {
    column: offer(el("select"), columnChoices(column), column),
    name: el("select"),
    kind: offer(el("select"), [["", "work it out"], ...Object.entries(KINDS)], kind),
    chart: el("div", { className: "chart low", role: "img", ariaLabel: "The series as reported", hidden: true }),
    notes: el("ul", { className: "notes" }),
  };
  offerNames(row.name, String(name));
  const remove = el("button", { type: "button", className: "link remove" }, "Remove");
  const labelled = [["Column", row.column], ["Stands for", row.name], ["Each value is", row.kind]];
  const fields = el("div", { className: "fields" }, ...labelled.map((pair) => field(...pair)));
  const node = $("series").appendChild(el("div", { className: "series" }, fields, row.chart, row.notes, remove));
  row.remove = () => {
    rows = rows.filter((other) => other !== row);
    forget(row.chart);
    node.remove();
  };
  remove.onclick = () => {
    row.remove();
    onChange();
    $("add-series").focus();
  };
  row.column.onchange = () => {
    const meaning = meanings.get(row.column.value);
    if (meaning && rows.every((other) => other.name.value !== meaning)) offerNames(row.name, meaning);
    onChange();
  };
  row.name.onchange = row.kind.onchange = onChange;
  rows.push(row);
  return row;
}

function preview(row, found, needsKind, shared) {
  Object.assign(row, { found, needsKind });
  row.kind.ariaInvalid = Boolean(needsKind);
  row.chart.hidden = !found?.values;
  row.notes.className = found?.problem || needsKind ? "problem" : "notes";
  row.column.ariaInvalid = !isChosen(row);
  if (!found?.values) return list(row.notes, [isChosen(row) ? found?.problem : "Choose the column that holds the counts."]);
  const { dates, values, kind, kind_guessed: guessed, cadence, column } = found;
  const span = `${number(dates.length)} ${dates.length === 1 ? "report" : "reports"} from ${dates[0]} to ${dates.at(-1)}, ${cadence}`;
  const notes = found.notes.filter((note) => !shared.includes(note));
  const readAs = needsKind ? "" : `, read as “${KINDS[kind]}”${guessed ? " (a guess: check it)" : ""}`;
  list(row.notes, [`${span}${readAs}.`, ...notes]);
  const trace = { ...line(column, dates, values, colour(0)), mode: dates.length < 120 ? "lines+markers" : "lines", marker: { size: 4 } };
  draw(row.chart, [trace], { x: typeof dates[0] === "string" ? "" : "Day", y: "As reported", xaxis: dates.length < 5 ? { type: "category" } : {}, margin: { l: 56, r: 14, t: 8, b: 36 } });
}

/** Returns whether a first series was just chosen, which then has to be read. `shared` notes are shown elsewhere. */
export function show({ file: { layout, columns: all, column }, series, needs_kind: needsKind, meanings: guessed }, shared) {
  const asked = rows.filter(isChosen);
  columns = layout === "long" ? all.filter(({ holds }) => holds === "numbers").map(({ name }) => name) : [];
  meanings = new Map(Object.entries(guessed));
  for (const row of rows) {
    offer(row.column, columnChoices(row.column.value));
    preview(row, series[asked.indexOf(row)], needsKind[asked.indexOf(row)], shared);
  }
  return !rows.length && isChosen(add({ name: meanings.get(column) ?? meanings.get(""), column }));
}

export function start(changed) {
  onChange = changed;
  $("add-series").onclick = () => {
    const unused = ["H", ...names.map(([name]) => name)].find((name) => rows.every((row) => row.name.value !== name));
    if (rows.length < MOST_SERIES) add({ name: unused }).column.focus();
    onChange();
  };
}
