// The Assess page: a file, how it was read, and the question to ask of it.

import { showAssessment } from "./assessment.js";
import { colour, draw, forget, line } from "./charts.js";
import { $, el, list, number, offer, table } from "./dom.js";
import { modelText } from "./explore.js";
import { Job, oneAtATime, site } from "./jobs.js";

const USUAL_MODEL = "seihrd";
const MEANINGS = { cases: "new cases", admissions: "new hospital admissions", deaths: "new deaths", H: "people in hospital", D: "all deaths so far" };
const KINDS = [["", "work it out"], ["incidence", "new in each period"], ["cumulative", "a running total"], ["prevalence", "how many at the time"]];
const MOST_SERIES = 8;
let file = null;
let columns = [];
let names = [];
let rows = [];

const read = oneAtATime(readFile);
const jobs = {
  file: new Job($("file-job"), "Simulating an outbreak"),
  read: new Job($("read-job"), "Reading the file", read),
  names: new Job($("names-job"), "Reading the model", findNames),
  assess: new Job($("assess-job"), "Assessing"),
};

const text = () => site.catalog.find(({ name }) => name === $("assess-model").value)?.text ?? modelText();

function reading() {
  const given = [...$("read-options").querySelectorAll("[name]")].filter(({ value }) => value.trim());
  const where = new Map();
  for (const filter of $("filters").children) {
    const [column, value] = [...filter.querySelectorAll("input")].map((input) => input.value);
    if (column && value) where.set(column, [...(where.get(column) ?? []), value]);
  }
  return {
    file: file.name,
    options: Object.fromEntries(given.map(({ name, value }) => [name, value.trim()])),
    repair: [...$("repairs").querySelectorAll(":checked")].map(({ value }) => value),
    where: Object.fromEntries(where),
    series: rows.filter(isChosen).map(({ name, column, kind }) => {
      return { name: name.value, column: column.value || null, kind: kind.value || null };
    }),
  };
}

// A table that is wide by date has one series, and no column to name.
const isChosen = ({ column }) => Boolean(column.value) || !columns.length;

function columnChoices() {
  if (!columns.length) return [["", "The table's values"]];
  const counted = columns.includes("rows") ? [] : [["rows", "Count the rows: each is one case"]];
  return [["", "Choose a column"], ...columns.map((name) => [name]), ...counted];
}

/** An answer to an earlier question must not stay beside a new one. */
function dropAssessment() {
  jobs.assess.clear();
  $("assessment").hidden = true;
}

async function readFile(isSuperseded) {
  const asked = rows.filter(isChosen);
  const found = await jobs.read.run("read", reading(), file);
  if (isSuperseded()) return;
  $("confirm").disabled = !found;
  $("reading").classList.toggle("stale", !found);
  if (!found) {
    $("adjust").open ||= Boolean(jobs.read.problem) && jobs.read.problem.code !== "X002";
    return;
  }
  const { format, layout, dates_from: dates, rows: count, columns: all, notes, column } = found.file;
  $("facts").textContent = `Read as ${format}: ${number(count)} ${count === 1 ? "row" : "rows"} in a ${layout} layout, with dates from ${dates}.`;
  const examples = all.map(({ name, holds, examples }) => [name, holds, examples.join("  ·  ")]);
  $("columns").replaceChildren(table(["Column", "Holds", "First, middle and last"], examples));
  list($("file-notes"), [...notes, ...found.warnings]);
  offer($("column-names"), all.map(({ name }) => [name]));
  columns = layout === "long" ? all.filter(({ holds }) => holds === "numbers").map(({ name }) => name) : [];
  for (const row of rows) {
    offer(row.column, columnChoices());
    row.column.required = columns.length > 0;
    preview(row, isChosen(row) && found.series[asked.indexOf(row)]);
  }
  if (!rows.length && isChosen(addSeries("cases", column))) read();
}

function preview(row, series) {
  row.series = series;
  row.chart.hidden = !series?.values;
  if (!series) return list(row.notes, []);
  if (series.problem) return list(row.notes, [series.problem]);
  const { dates, values, kind, kind_guessed: guessed, cadence, column } = series;
  const meaning = KINDS.find(([name]) => name === kind)[1];
  const span = `${number(dates.length)} reports from ${dates[0]} to ${dates.at(-1)}, ${cadence}`;
  list(row.notes, [`${span}, read as “${meaning}”${guessed ? " (a guess: check it)" : ""}.`, ...series.notes]);
  const trace = { ...line(column, dates, values, colour(0)), mode: "lines+markers", marker: { size: 4 } };
  draw(row.chart, [trace], { x: typeof dates[0] === "string" ? "Date" : "Day", y: "As reported" });
}

function addSeries(wantedName, wantedColumn) {
  const row = {
    column: offer(el("select", { required: columns.length > 0 }), columnChoices(), wantedColumn),
    name: offer(el("select", { required: true }), names, wantedName),
    kind: offer(el("select"), KINDS),
    chart: el("div", { className: "chart low", role: "img", ariaLabel: "The series as reported", hidden: true }),
    notes: el("ul", { className: "notes" }),
  };
  const remove = el("button", { type: "button" }, "Remove");
  const labelled = [["Column", row.column], ["Stands for", row.name], ["Each value is", row.kind]];
  const fields = el("div", { className: "fields" }, ...labelled.map((pair) => el("label", {}, ...pair)), remove);
  const node = $("series").appendChild(el("div", { className: "series" }, fields, row.chart, row.notes));
  row.remove = () => {
    rows = rows.filter((other) => other !== row);
    forget(row.chart);
    node.remove();
  };
  remove.onclick = () => {
    row.remove();
    dropAssessment();
    $("add-series").focus();
  };
  row.column.onchange = row.kind.onchange = read;
  rows.push(row);
  return row;
}

function addFilter() {
  const column = el("input");
  column.setAttribute("list", "column-names");
  const fields = [el("label", {}, "Keep rows where", column), el("label", {}, "is", el("input"))];
  $("filters").append(el("div", { className: "fields" }, ...fields));
  column.focus();
}

async function findNames() {
  const found = await jobs.names.run("describe", { text: text() });
  if (!found) return;
  const meanings = new Map($("assess-model").value === USUAL_MODEL ? Object.entries(MEANINGS) : []);
  const ordered = new Set([...meanings.keys(), ...found.outputs, ...found.observables]);
  names = [...ordered].map((name) => [name, meanings.has(name) ? `${name}: ${meanings.get(name)}` : name]);
  offer($("capacity-of"), names, $("capacity-of").value || "H");
  for (const row of rows) offer(row.name, names);
}

async function take(chosen, observe = {}) {
  dropAssessment();
  jobs.read.clear();
  rows.forEach((row) => row.remove());
  [file, columns] = [chosen, Object.values(observe)];
  $("file-name").textContent = file.name;
  $("drop").classList.add("filled");
  for (const field of $("read-options").querySelectorAll("[name]")) field.value = "";
  for (const box of $("repairs").elements) box.checked = false;
  for (const id of ["filters", "facts", "columns", "file-notes"]) $(id).replaceChildren();
  $("reading").hidden = $("confirm").parentNode.hidden = false;
  $("question").hidden = $("confirm").disabled = true;
  if (!names.length) await findNames();
  Object.entries(observe).forEach((pair) => addSeries(...pair));
  read();
}

async function tryExample() {
  const found = await jobs.file.run("example", {});
  if (!found) return;
  $("assess-model").value = USUAL_MODEL;
  $("population").value = found.population;
  $("capacity").value = found.capacity;
  $("capacity-of").value = "";
  names = [];
  take(new File([found.text], found.name), found.observe);
}

async function assess(event) {
  event.preventDefault();
  dropAssessment();
  if (!rows.length) return jobs.assess.fail({ message: "add a series to assess" });
  const known = $("known").value.split(",").filter((pair) => pair.trim());
  const question = {
    ...reading(),
    text: text(),
    population: $("population").valueAsNumber,
    known: Object.fromEntries(known.map((pair) => pair.split("=").map((part) => part.trim()))),
    capacity: { [$("capacity-of").value]: $("capacity").valueAsNumber },
    days: $("ahead").valueAsNumber,
    delay: $("late").valueAsNumber,
    most_restriction: $("most").valueAsNumber / 100,
  };
  const reports = rows.find((row) => row.name.value === $("capacity-of").value)?.series;
  const found = await jobs.assess.run("assess", question, file);
  if (found) showAssessment(found, reports);
}

export function start() {
  const catalog = site.catalog.map(({ name }) => [name]);
  offer($("assess-model"), [["", "The text in the model editor"], ...catalog], USUAL_MODEL);
  $("assess-model").onchange = findNames;
  $("file").onchange = ({ target }) => {
    if (target.files[0]) take(target.files[0]);
    target.value = "";
  };
  // A file may be dropped anywhere: the browser would otherwise leave the page to show it.
  for (const kind of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(kind, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      $("drop").classList.toggle("over", kind === "dragover");
      if (kind !== "drop") return;
      location.hash = "assess";
      take(event.dataTransfer.files[0]);
    });
  }
  $("example").onclick = tryExample;
  $("add-filter").onclick = addFilter;
  $("adjust").onchange = () => {
    dropAssessment();
    read();
  };
  $("confirm").onclick = () => {
    $("question").hidden = false;
    $("confirm").parentNode.hidden = true;
    rows[0]?.column.focus();
  };
  $("add-series").onclick = () => {
    const unused = ["H", ...names.map(([name]) => name)].find((name) => rows.every((row) => row.name.value !== name));
    if (rows.length < MOST_SERIES) addSeries(unused).column.focus();
  };
  $("question").oninput = dropAssessment;
  $("question").onsubmit = assess;
}
