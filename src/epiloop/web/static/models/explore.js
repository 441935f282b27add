// The Models page: what the user has chosen, and the requests that follow from each change.

import { $, download, el, figure, list, mayDiscard, offer, textOf } from "../dom.js";
import { Job, oneAtATime, site } from "../jobs.js";
import { numberIn, setNumber, settle } from "../typed.js";
import { inPageWords, key } from "../wording.js";
import * as editor from "./editor.js";
import * as outcome from "./outcome.js";
import * as policy from "./policy.js";
import { slider } from "./sliders.js";

const ENGINES = {
  ode: "Equations (ODE)",
  discrete: "Daily steps",
  exact: "Stochastic: exact",
  binomial: "Stochastic: binomial",
  hybrid: "Stochastic: hybrid",
  network: "Stochastic: network",
  agents: "Stochastic: agents",
};
const RUN_OPTIONS = ["days", "runs", "seed"];
const values = new Map();
// As last understood, so that a field in doubt changes nothing.
const runOptions = { days: 200, runs: 50, seed: 1 };
let text = "";
let rule = null;
let engine = null;
let described = null;
let isDescribed = false;
let view = null;

const refresh = oneAtATime(update);
const jobs = {
  model: new Job($("model-job"), "Reading the model", refresh),
  run: new Job($("run-job"), "Running (an engine's first run also compiles it)", refresh),
  download: new Job($("download-job"), "Preparing the file"),
  stress: new Job($("stress-job"), "Stressing the policy"),
  analysis: new Job($("analysis-job"), "Analysing"),
  diagram: new Job($("diagram-job"), "Drawing"),
};

export const modelText = () => text;

function scenario() {
  return { text, rule, engine, values: Object.fromEntries(values), ...runOptions };
}

const catalogName = (given) => site.catalog.find((entry) => entry.text === given)?.name;
const fromCatalog = (name) => site.catalog.find((entry) => entry.name === name)?.text;
const isOwnText = () => !catalogName(text) || editor.typedText().replaceAll("\r", "") !== text.replaceAll("\r", "");

/** Whether another model may take this one's place. */
export async function mayReplace() {
  if (!isOwnText() && !values.size && !rule) return true;
  return mayDiscard("Opening another model discards your edits, sliders and policy.");
}

/** A catalog model goes by its name. A link holds no other, since a model's text may hold data. */
export function state({ forLink }) {
  const { text: own, ...rest } = scenario();
  const catalog = catalogName(own);
  if (!catalog && forLink) return null;
  return catalog ? { catalog, ...rest } : { text: own, ...rest };
}

/** The server checks a scenario as it checks any request. */
export function restore(kept) {
  const given = typeof kept.text === "string" ? kept.text : fromCatalog(kept.catalog);
  if (given === undefined) throw new TypeError("no model");
  for (const id of RUN_OPTIONS.filter((each) => Number.isFinite(kept[each]))) setNumber($(id), (runOptions[id] = kept[id]));
  open(given, kept);
}

/** Nothing is run for a page that is out of sight. */
export function shown() {
  if (!isDescribed) refresh();
}

function setStale(stale) {
  for (const id of ["outcome", "keep", "policy", "outputs"]) $(id).classList.toggle("stale", stale);
  $("pin").inert = stale;
}

async function update(isSuperseded) {
  if ($("explore").hidden) return;
  if (!isDescribed) {
    isDescribed = true;
    const found = await jobs.model.run("describe", { text, rule });
    if (!isDescribed) return;
    editor.mark(jobs.model);
    if (!found) {
      isDescribed = false;
      $("remove-policy").hidden = !rule;
      $("explore").ariaBusy = false;
      jobs.run.clear();
      return setStale(true);
    }
    adopt(found);
  }
  const asked = { scenario: scenario(), described };
  const run = await jobs.run.run("run", asked.scenario);
  if (!isDescribed) return;
  if (jobs.run.problem?.line || $("text").ariaInvalid === "true") editor.mark(jobs.run);
  const coming = run && jobs.run.run("stability", asked.scenario);
  if (run) drawCharts({ ...asked, run });
  const threshold = await coming;
  setStale(!threshold);
  $("explore").ariaBusy = isSuperseded();
  if (!threshold) return;
  view = { ...asked, run: { ...run, threshold } };
  outcome.showFigures(view, redraw);
  offerRuns(run.runs);
}

function offerRuns(offered) {
  for (const field of document.querySelectorAll(".stochastic-only")) field.hidden = !offered;
}

function drawCharts(shown) {
  outcome.showCurves(shown);
  policy.show(shown);
}

function redraw() {
  drawCharts(view);
  outcome.showFigures(view, redraw);
}

/** A moved slider keeps its place, unless the model now says something else of it. */
function adopt(found) {
  const stated = (description, name) => description.sliders.find((each) => each.name === name)?.value;
  for (const name of values.keys()) {
    const now = stated(found, name);
    if (typeof now !== "number" || (described && now !== stated(described, name))) values.delete(name);
  }
  if (!found.engines.includes(engine) || (described && found.engine !== described.engine)) engine = null;
  described = found;
  const { model } = found;
  $("title").textContent = model.name;
  $("about").textContent = model.about;
  $("equations").textContent = model.equations.join("\n");
  $("diagram").replaceChildren();
  if ($("diagram-panel").open) drawDiagram();
  list($("remarks"), [key(found.labels, model.equations), ...model.remarks, ...model.notes, model.source && `Source: ${model.source}`]);
  offer($("engine"), found.engines.map((name) => [name, ENGINES[name]]), engine ?? found.engine);
  policy.showControls(rule, found);
  showSliders();
}

function showSliders() {
  const placeOf = ({ section, name }) => {
    if (section !== "policy") return section;
    return /\.(delay|seen)$/.test(name) ? "sensor" : "settings";
  };
  for (const id of ["parameters", "start", "sensor", "settings"]) {
    const own = described.sliders.filter((each) => placeOf(each) === id);
    $(id).replaceChildren(...own.map((each) => slider(each, values, changed)));
  }
  $("reset").disabled = !values.size;
}

/** What was worked out for the earlier settings goes, so that it cannot be taken for these. */
function changed() {
  jobs.stress.clear();
  jobs.analysis.clear();
  policy.clearMap();
  $("analysis").replaceChildren();
  $("reset").disabled = !values.size;
  $("explore").ariaBusy = true;
  jobs.run.giveWay();
  refresh();
}

function setModel(newText, newRule) {
  [text, rule, isDescribed] = [newText, newRule, false];
  $("catalog").value = catalogName(text) ?? "";
  sessionStorage.setItem("model", text.length < site.limits.question ? text : "");
  changed();
}

function open(newText, { rule = null, values: moved = {}, engine: chosen = null } = {}) {
  values.clear();
  Object.entries(moved).forEach((pair) => values.set(...pair));
  [described, engine] = [null, chosen];
  editor.setText(newText);
  setModel(newText, rule);
}

/** With any number that was typed just before the click. */
const request = async (job, task) => ((await settle($("explore"))) ? job.run(task, scenario()) : null);

async function drawDiagram() {
  const found = await jobs.diagram.run("diagram", { text });
  if (!found) return;
  $("diagram").replaceChildren(figure(found.figure, "The compartments, with an arrow for each flow"));
  // Any smaller, and its labels could not be read. It scrolls instead.
  $("diagram").querySelector("img").onload = ({ target }) => (target.style.minWidth = `${0.65 * target.naturalWidth}px`);
}

async function analyse() {
  const found = await request(jobs.analysis, "analyze");
  if (!found) return;
  const meanings = Object.entries(found.meanings).map(([symbol, meaning]) => `${symbol}: ${meaning}`);
  const lines = [...found.sentences.map((each) => inPageWords(each)), key(described.labels, found.sentences), ...(found.formula ? [`R₀ = ${found.formula}`, ...meanings] : [])];
  $("analysis").replaceChildren(el("div", { className: "verdict", role: "status" }, ...lines.filter(Boolean).map((each) => el("p", {}, each))));
}

export function start() {
  offer($("catalog"), site.catalog.map(({ name, about }) => [name, `${name}: ${about}`]));
  $("catalog").append(el("option", { value: "", hidden: true }, "Your own model"));
  $("catalog").onchange = async ({ target }) => {
    if (await mayReplace()) open(fromCatalog(target.value));
    else target.value = catalogName(text) ?? "";
  };
  editor.start(
    (edited) => setModel(edited, /^\s*\[?polic(y|ies)\b/m.test(edited) ? null : rule),
    async (file) => {
      if (file.size < site.limits.question) return (await mayReplace()) && open(await textOf(file));
      jobs.model.fail({ code: "X002", message: `the model is over the limit of ${site.limits.question / 1e6} MB` });
    },
  );
  outcome.start(async ({ scenario: pinned }) => {
    if (pinned.text === text || !isOwnText() || (await mayReplace())) restore(pinned);
  });
  $("engine").onchange = ({ target }) => {
    engine = target.value;
    offerRuns(ENGINES[engine].startsWith("Stochastic"));
    changed();
  };
  $("run-options").addEventListener("understood", ({ target }) => {
    runOptions[target.id] = numberIn(target);
    changed();
  });
  $("diagram-panel").ontoggle = ({ target }) => target.open && !$("diagram").firstChild && drawDiagram();
  $("reset").onclick = () => {
    values.clear();
    showSliders();
    changed();
  };
  $("add-policy").onclick = () => described && setModel(text, policy.suggestRule({ ...view, described }));
  $("remove-policy").onclick = () => setModel(text, null);
  const takeRule = async () => (await settle($("rule"))) && setModel(text, policy.chosenRule());
  $("kind").onchange = $("watch").onchange = takeRule;
  $("limit").addEventListener("understood", takeRule);
  $("stress").onclick = async () => {
    const found = await request(jobs.stress, "stress");
    if (found) policy.showMap(found);
  };
  $("analyze").onclick = analyse;
  for (const task of ["scenario", "numbers"]) {
    $(`get-${task}`).onclick = async () => {
      const file = await request(jobs.download, task);
      if (file) download(file);
    };
  }
  open(sessionStorage.getItem("model") || fromCatalog("sir"));
}
