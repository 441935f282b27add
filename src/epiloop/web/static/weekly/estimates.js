// The forecast, Rt, the nowcast and a fit, of the file as it was confirmed.

import { $, download, el, figure, keyedTable, list, offer, sentence } from "../dom.js";
import { Job } from "../jobs.js";
import * as explore from "../models/explore.js";
import { dateIn, numberIn, setNumber, settle } from "../typed.js";
import { caption, inPageWords } from "../wording.js";
import * as question from "./question.js";
import * as reading from "./reading.js";
import * as rows from "./rows.js";
import * as series from "./series.js";

const TASKS = {
  forecast: { doing: "Forecasting", alt: "The reports, and the forecast with its intervals", options: () => ({ horizons: numberIn($("horizons")) }) },
  rt: {
    doing: "Estimating Rt",
    alt: "New cases, Rt and the growth rate over time",
    options: () => ({ window: numberIn($("window")), si_mean: numberIn($("si-mean")), si_sd: numberIn($("si-sd")) }),
  },
  nowcast: { doing: "Nowcasting", alt: "The reports so far, and what they should come to", options: () => ({}) },
  fit: { doing: "Fitting", alt: "The reports and the fitted model" },
};
const jobs = Object.fromEntries(Object.entries(TASKS).map(([task, { doing }]) => [task, new Job($(`${task}-job`), doing, () => run(task))]));
const modelJob = new Job($("fit-job"), "Reading the model");
const started = new Set();
let getFile;
let getGroup;

function clearOne(task) {
  jobs[task].clear();
  started.delete(task);
  $(`${task}-result`).replaceChildren();
}

export function clear() {
  Object.keys(TASKS).forEach(clearOne);
}

function request(task) {
  const read = reading.request(getGroup());
  const [first] = read.series;
  const since = $(`${task}-since`) && dateIn($(`${task}-since`));
  if (since) read.options.since = since;
  if (task !== "fit") return { ...read, series: [first], ...question.disease(), ...TASKS[task].options() };
  return {
    ...read,
    series: [{ ...first, name: $("fit-name").value }],
    text: question.textOfModel($("fit-model").value),
    free: [...$("free").querySelectorAll(":checked")].map(({ value }) => value),
    population: numberIn($("fit-population")),
    loss: $("loss").value,
  };
}

function part({ text, headings, rows: cells }) {
  if (!headings) return text && el("p", {}, inPageWords(text, { cause: true }));
  // A forecast's dates say what its horizons do, and a lone location needs no column.
  const isIdle = (at) => headings[at] === "horizon" || (headings[at] === "location" && cells.every((row) => row[at] === cells[0][at]));
  const kept = (row) => row.filter((_, at) => !isIdle(at));
  const titles = kept(headings).map((each) => (each === "P(increase)" ? "Probability of a rise" : sentence(each || "name")));
  const grid = keyedTable(titles, cells.map(kept), titles.find((each) => /^(Median|Eventual)/.test(each)));
  return el("div", { className: "scroll", tabIndex: 0, role: "group", ariaLabel: "Table" }, grid);
}

async function openFitted(text) {
  if (!(await explore.mayReplace())) return;
  explore.restore({ text });
  location.hash = "explore";
}

async function run(task) {
  clearOne(task);
  started.add(task);
  if (!(await settle($(`${task}-form`)))) return;
  const asked = request(task);
  if (asked.free?.length === 0) return jobs.fit.fail({ message: "choose at least one value to estimate" });
  const found = await jobs[task].run(task, asked, getFile());
  if (!found) return;
  const button = (text, onclick) => el("button", { type: "button", onclick }, text);
  const actions = [
    button("Download numbers (CSV)", () => download({ name: `${task}.csv`, text: found.numbers })),
    button("Download figure (SVG)", () => download({ name: `${task}.svg`, text: found.figure })),
    found.model && button("Download the fitted model", () => download({ name: "fitted.toml", text: found.model })),
    found.model && button("Open it on the Models page", () => openFitted(found.model)),
  ];
  const notes = el("ul", { className: "notes" });
  list(notes, found.warnings);
  const drawn = figure(found.figure, TASKS[task].alt, found.narrow_figure);
  $(`${task}-result`).replaceChildren(drawn, ...found.parts.map(part).filter(Boolean), notes, el("div", { className: "row actions" }, ...actions));
}

/** At first the fit estimates the first parameter, which is usually the transmission, and those first infected. */
async function describeModel() {
  const found = await modelJob.run("describe", { text: question.textOfModel($("fit-model").value) });
  if (!found) return;
  const { labels, observables, sliders, model } = found;
  const wanted = series.chosen()[0].name;
  offer($("fit-name"), [["", "Choose"], ...observables.map((name) => [name, caption(labels, name)])], observables.includes(wanted) ? wanted : "");
  const free = sliders.filter(({ name, section, track }) => track && section !== "policy" && name !== "population");
  const usual = [free[0], free.find(({ name }) => model.infected.includes(name))];
  const boxes = free.map((each) => el("label", { className: "check" }, el("input", { type: "checkbox", value: each.name, checked: usual.includes(each) }), each.about ? `${each.name}: ${each.about}` : each.name));
  $("free").replaceChildren(...boxes);
}

/** The quick ones run as their tab opens. A fit waits for its choices. */
export function shown(task) {
  if (!TASKS[task] || started.has(task)) return;
  if (task !== "fit") return run(task);
  started.add(task);
  const { population } = question.request().question;
  setNumber($("fit-population"), rows.by() === null ? population : population?.[getGroup()]);
  describeModel();
}

export function start(given) {
  ({ getFile, getGroup } = given);
  offer($("fit-model"), question.modelChoices(), "seihrd");
  $("fit-model").onchange = describeModel;
  for (const task of Object.keys(TASKS)) {
    $(`${task}-form`).onsubmit = (event) => (event.preventDefault(), run(task));
    $(`${task}-form`).oninput = () => (clearOne(task), started.add(task));
  }
}
