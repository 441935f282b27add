// The second step: how the file is read, for the user to confirm or correct.

import { $, el, list, number, offer, table } from "../dom.js";
import { Job, oneAtATime } from "../jobs.js";
import { dateIn, setDate, settle } from "../typed.js";
import { inPageWords } from "../wording.js";
import * as rows from "./rows.js";
import * as series from "./series.js";

// These change the table itself, and so its columns and labels.
const OF_TABLE = ["sheet", "encoding"];
const DOUBLE_COUNTING = /the sum counts .* twice/;
let file = null;
let surveyed = null;
let summed = [];
let handlers;

const refresh = oneAtATime(update);
const job = new Job($("read-job"), "Reading the file", refresh);
const fields = () => [...$("reading").querySelectorAll("[data-option]")];
const textIn = (input) => (input.dataset.date ? dateIn(input) : input.value.trim());
const options = () => Object.fromEntries(fields().filter(textIn).map((input) => [input.dataset.option, textIn(input)]));
const repairs = () => [...$("repairs").querySelectorAll(":checked")].map(({ value }) => value);

/** `group` picks one of the groups that are taken each on their own. */
export function request(group) {
  return { file: file.name, options: options(), repair: repairs(), where: rows.where(group), series: series.chosen() };
}

export const state = () => ({ options: options(), repair: repairs(), rows: rows.state(), series: series.chosen() });

export function open(chosen, kept = {}) {
  job.clear();
  [file, surveyed] = [chosen, null];
  for (const input of fields()) {
    const value = String(kept.options?.[input.dataset.option] ?? "");
    if ("listed" in input.dataset) offer(input, [["", "found from the file"], ...(value ? [[value]] : [])]);
    if (input.dataset.date) setDate(input, value);
    else input.value = value;
  }
  for (const box of $("repairs").elements) box.checked = Boolean(kept.repair?.includes(box.value));
  for (const id of ["facts", "columns", "file-notes", "summed"]) $(id).replaceChildren();
  $("sheet-field").hidden = $("groups").parentNode.hidden = true;
  rows.restore(kept.rows);
  series.restore(kept.series);
  changed();
}

function changed() {
  $("confirm").disabled = true;
  handlers.onChange();
  refresh();
}

async function survey() {
  const given = Object.fromEntries(Object.entries(options()).filter(([name]) => OF_TABLE.includes(name)));
  const asked = { file: file.name, options: given, where: rows.mayNest() ? rows.where() : {} };
  if (surveyed === JSON.stringify(asked)) return true;
  const found = await job.run("survey", asked, file);
  if (!found) return false;
  surveyed = JSON.stringify(asked);
  const listed = (select, first, names) => offer(select, [["", first], ...[...new Set([...names, select.value])].filter(Boolean).map((name) => [name])]);
  listed($("sheet"), "the first with a table", found.sheets);
  $("sheet-field").hidden = found.sheets.length < 2 && !$("sheet").value;
  listed($("date-column"), "found from the file", found.names);
  listed($("report-date"), "found from the file", ["none", ...found.names]);
  rows.setColumns(found.columns);
  return true;
}

const sumOf = ({ column, count, labels }) => `${number(count)} values of “${column}” (${labels.map((each) => each || "blank").join(", ")}${count > labels.length ? ", …" : ""})`;

function showRows(doubled) {
  const groups = rows.groups();
  $("summed").replaceChildren(...[
    summed.length && el("p", {}, el("strong", {}, "These rows are summed: "), `${summed.map(sumOf).join(", and ")}. The population and any capacity must be those of all together.`),
    ...doubled.map((note) => el("p", {}, el("strong", {}, inPageWords(note, { cause: true })))),
    groups.length && el("p", {}, `Each of ${number(groups.length)} values of “${rows.by()}” gets its own brief. The chart shows ${groups[0]}.`),
  ].filter(Boolean));
  $("summed").classList.toggle("bad", summed.length > 0);
  $("confirm").textContent = summed.length ? "This is right: sum them" : "This is right";
}

/** What was confirmed, in a line. */
export function summary() {
  const picked = Object.entries(rows.where()).filter(([name, labels]) => labels.length === 1 && name !== rows.by()).map(([, [label]]) => label);
  const sums = summed.map(({ column, count }) => `${number(count)} values of ${column} summed`);
  const each = rows.by() !== null && `each ${rows.by()}`;
  const { since, until } = options();
  const dates = [since && `from ${since}`, until && `until ${until}`].filter(Boolean).join(" ");
  return [series.meaningsInWords().join(" and "), ...picked, ...sums, each, dates].filter(Boolean).join(" · ");
}

async function update(isSuperseded) {
  const isSettled = await settle($("adjust"));
  const found = isSettled && !isSuperseded() && (await survey()) && !isSuperseded() && (await job.run("read", request(rows.groups()[0]), file));
  if (isSuperseded()) return;
  $("reading").classList.toggle("stale", !found);
  if (!found) {
    $("adjust").open ||= Boolean(job.problem) && job.problem.code !== "X002";
    return;
  }
  const { format, layout, dates_from: dates, rows: count, columns, notes } = found.file;
  $("facts").textContent = `Read as ${format}: ${number(count)} ${count === 1 ? "row" : "rows"} in a ${layout} layout, with dates from ${dates}.`;
  const examples = columns.map(({ name, holds, examples }) => [name, holds, examples.join("  ·  ")]);
  $("columns").replaceChildren(table(["Column", "Holds", "First, middle and last"], examples));
  // The file's own notes are those of its obvious series, which need not be one that is chosen.
  const shared = [...(found.series.some((each) => each.values) ? [] : notes), ...found.warnings];
  list($("file-notes"), shared);
  summed = found.summed;
  const doubled = [...new Set(found.series.flatMap((each) => each.notes ?? []))].filter((note) => DOUBLE_COUNTING.test(note));
  showRows(doubled);
  if (series.show(found, [...shared, ...doubled])) return void refresh();
  $("confirm").disabled = !series.isReady();
  handlers.onRead(found);
}

export function start(given) {
  handlers = given;
  rows.start(changed);
  series.start(changed);
  for (const input of [...fields(), $("repairs")]) input.onchange = changed;
  $("adjust").addEventListener("understood", changed);
  $("sheet").onchange = () => open(file, { options: { sheet: $("sheet").value } });
}
