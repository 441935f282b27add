// The Explore page: what the user has chosen, and the requests that follow from each change.

import { $, download, el, list, offer } from "./dom.js";
import * as editor from "./editor.js";
import { Job, oneAtATime, site } from "./jobs.js";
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
const values = new Map();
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
};

export const modelText = () => text;

function scenario() {
  const [days, runs, seed] = ["days", "runs", "seed"].map((id) => $(id).valueAsNumber);
  return { text, rule, engine, values: Object.fromEntries(values), days, runs, seed };
}

function setStale(stale) {
  for (const id of ["outcome", "keep", "policy", "outputs"]) $(id).classList.toggle("stale", stale);
  $("pin").inert = stale;
}

async function update(isSuperseded) {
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
  list($("remarks"), [...model.remarks, ...model.notes, model.source && `Source: ${model.source}`]);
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
  $("catalog").value = site.catalog.find((entry) => entry.text === text)?.name ?? "";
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

function restore({ scenario: pinned }) {
  for (const id of ["days", "runs", "seed"]) $(id).value = pinned[id];
  open(pinned.text, pinned);
}

async function analyse() {
  const found = await jobs.analysis.run("analyze", scenario());
  if (!found) return;
  const meanings = Object.entries(found.meanings).map(([symbol, meaning]) => `${symbol}: ${meaning}`);
  const lines = [...found.sentences, ...(found.formula ? [`R₀ = ${found.formula}`, ...meanings] : [])];
  $("analysis").replaceChildren(el("div", { className: "verdict", role: "status" }, ...lines.map((each) => el("p", {}, each))));
}

export function start() {
  offer($("catalog"), site.catalog.map(({ name, about }) => [name, `${name}: ${about}`]));
  $("catalog").append(el("option", { value: "", hidden: true }, "Your own model"));
  const fromCatalog = (name) => site.catalog.find((entry) => entry.name === name).text;
  $("catalog").onchange = ({ target }) => open(fromCatalog(target.value));
  editor.start(
    (edited) => setModel(edited, /^\s*\[?polic(y|ies)\b/m.test(edited) ? null : rule),
    async (file) => {
      if (file.size < site.limits.question) return open(await editor.textOf(file));
      jobs.model.fail({ code: "X002", message: `the model is over the limit of ${site.limits.question / 1e6} MB` });
    },
  );
  outcome.start(restore);
  $("engine").onchange = ({ target }) => {
    engine = target.value;
    offerRuns(ENGINES[engine].startsWith("Stochastic"));
  };
  $("run-options").onchange = changed;
  $("reset").onclick = () => {
    values.clear();
    showSliders();
    changed();
  };
  $("add-policy").onclick = () => described && setModel(text, policy.suggestRule({ ...view, described }));
  $("remove-policy").onclick = () => setModel(text, null);
  $("rule").onchange = () => $("limit").reportValidity() && setModel(text, policy.chosenRule());
  $("stress").onclick = async () => {
    const found = await jobs.stress.run("stress", scenario());
    if (found) policy.showMap(found);
  };
  $("analyze").onclick = analyse;
  for (const task of ["scenario", "numbers"]) {
    $(`get-${task}`).onclick = async () => {
      const file = await jobs.download.run(task, scenario());
      if (file) download(file);
    };
  }
  open(sessionStorage.getItem("model") || fromCatalog("sir"));
}
