// An assessment on the page: the briefs, the regions, the options and the downloads.

import { $, download, el, keyedTable, list, offer, percent, sentence } from "../dom.js";
import { inPageWords, key, withRuleLabels } from "../wording.js";
import { showBrief } from "./brief.js";

const RISK = "Risk of passing capacity";
const HEADINGS = { "P(over capacity)": RISK, "P(growing)": "Probability of growth", "P(outbreak over)": "Probability that it is over" };
let found = null;
let tries = [];
// The group that the user chose, if any.
let chosen = null;
let drawn = null;
let onShown;

const headingsOf = ({ headings }) => headings.map((heading) => (Object.hasOwn(HEADINGS, heading) ? HEADINGS[heading] : sentence(heading)));
const assessmentOf = ({ assessment }, { label }) => (label === undefined ? assessment : assessment.groups[label]);
const spelt = (text) => withRuleLabels(found.places[0].labels, text);
const placeOf = (wanted) => found.places.find(({ label }) => label === wanted);
const isGrouped = () => found.places[0].label !== undefined;
// While groups are still coming in, the brief must not change under the reader's eyes.
const current = () => placeOf(chosen) ?? (found.isPartial && found.places.includes(drawn) ? drawn : found.places[0]);

export function choose(label) {
  chosen = label;
  if (found) showPlace();
}

/** An answer to an earlier question must not stay beside a new one. */
export function clear() {
  found = null;
  tries = [];
  $("assessment").hidden = $("comparison").hidden = true;
  $("no-brief").hidden = false;
}

/** The measures have changed, and the result stays only to compare with. */
export function fade() {
  setStale(Boolean(found));
}

function setStale(isStale) {
  for (const id of ["assessment", "options-part"]) $(id).classList.toggle("stale", isStale);
  for (const note of document.querySelectorAll(".outdated")) note.hidden = !isStale;
  for (const button of $("downloads").children) button.disabled = isStale;
}

function showRegions() {
  const { overview, table, places, remarks } = found;
  $("regions").hidden = $("region-field").hidden = !isGrouped();
  offer($("region"), isGrouped() ? places.map(({ label }) => [label]) : []);
  $("overview").hidden = !overview;
  $("so-far").hidden = !found.isPartial;
  if (!isGrouped()) return;
  if (overview) showBrief($("overview"), overview);
  const rows = table.rows.map(([name, ...cells], at) => {
    const onclick = () => {
      choose(places[at].label);
      $("brief").querySelector("h2").focus();
    };
    return [el("button", { type: "button", className: "link", onclick }, name), ...cells];
  });
  const headings = headingsOf(table).map((heading) => heading.replaceAll("_", " "));
  $("ranking").replaceChildren(keyedTable(headings, rows, headings.includes(RISK) ? RISK : HEADINGS["P(growing)"]));
  const ofOneGroup = places.flatMap((place) => assessmentOf(found, place).notes);
  list($("region-remarks"), [...remarks, ...found.warnings.filter((text) => !ofOneGroup.some((note) => text.endsWith(note)))]);
}

function showOptions(place) {
  const { options, recommended, advised: spokenOf } = assessmentOf(found, place);
  $("comparison").hidden = options.length < 2;
  if (options.length < 2) return;
  $("options-title").textContent = place.label === undefined ? "The options" : `The options for ${place.label}`;
  const rows = place.table.rows.map(([name, ...cells]) => {
    const isChosen = name === recommended;
    const words = el("strong", {}, sentence(spelt(name)));
    return [[words, isChosen && el("span", { className: "badge" }, "advised")], ...cells];
  });
  const headings = headingsOf(place.table);
  const grid = keyedTable(headings, rows, headings.includes(RISK) ? RISK : headings.find((each) => each.includes("averted")));
  grid.tBodies[0].rows[options.findIndex(({ name }) => name === recommended)]?.classList.add("chosen");
  $("options").replaceChildren(grid);
  const advised = options.slice(1).find(({ name }) => name === spokenOf);
  const { advice } = place.brief;
  const unsaid = advice.reduce((rest, text) => rest.replace(text, ""), advised?.rule ?? "");
  const said = recommended && advised ? [advised.rule] : [...advice, unsaid.trim()];
  $("advised-rule").textContent = inPageWords(said.join(" ").trim());
  list($("rules"), options.slice(1).map(({ name, rule }) => `${sentence(spelt(name))}: ${rule}`));
  showTries(place);
}

function showTries(place) {
  $("tries-part").hidden = tries.length < 2;
  const rows = tries.map(({ answer, offered }, at) => {
    const { options = [], recommended, capacity = {} } = assessmentOf(answer, place) ?? {};
    const advised = options.find(({ name }) => name === recommended);
    const row = answer.places.find(({ label }) => label === place.label)?.table;
    const burden = row?.rows[options.indexOf(advised)]?.[row.headings.indexOf("burden")];
    const advice = recommended ?? (Object.keys(capacity).length ? "none is enough" : "–");
    return [`${at + 1}. ${sentence(offered)}`, sentence(spelt(advice)), advised ? percent(advised.chance_over_capacity, 2) : "–", burden ?? "–"];
  });
  $("tries").replaceChildren(keyedTable(["On offer", "Advice", RISK, "Burden"], rows, RISK));
}

function showPlace() {
  const place = current();
  if (isGrouped()) {
    $("region").value = place.label;
    found.places.forEach((each, at) => $("ranking").querySelector("tbody").rows[at].classList.toggle("chosen", each === place));
    if ([null, place.label].includes(chosen)) onShown(place.label);
  }
  if (place === drawn) return;
  drawn = place;
  const { assumptions, notes } = assessmentOf(found, place);
  showBrief($("brief"), place.brief, place.chart);
  const analysis = place.analysis.map((text) => inPageWords(text));
  const sentences = [...analysis, key(place.labels, analysis)];
  $("verdict").replaceChildren(...sentences.filter(Boolean).map((text) => el("p", {}, text)));
  list($("assumptions"), assumptions);
  list($("data-notes"), isGrouped() ? notes : [...notes, ...found.warnings]);
  $("get-plan").hidden = !place.plan;
  showOptions(place);
}

/** `offered` says which measures were on offer. */
export function show(answer, offered) {
  tries.push({ answer, offered });
  present(answer);
}

/** A function that takes each group as it is finished, and returns whether there is anything to show yet. */
export function following(by) {
  const groups = new Map();
  const places = new Map();
  return ({ label, total, assessment, place, ranking, totals, table, remarks }) => {
    groups.set(label, assessment);
    if (place) places.set(label, { ...place, label });
    if (!table) return false;
    $("so-far").firstChild.textContent = `${groups.size} of ${total} are finished`;
    const soFar = { by, groups: Object.fromEntries(groups), ranking, totals };
    present({ isPartial: true, assessment: soFar, places: [...totals, ...ranking].map((each) => places.get(each)), table, remarks, warnings: [] });
    return true;
  };
}

function present(answer) {
  found = answer;
  $("get-report").hidden = $("get-projections").hidden = Boolean(answer.isPartial);
  $("assessment").hidden = false;
  $("no-brief").hidden = true;
  setStale(false);
  showRegions();
  showPlace();
}

/** `handler` is told which group is shown. */
export function start(handler) {
  onShown = handler;
  $("region").onchange = ({ target }) => choose(target.value);
  const files = {
    "get-report": () => ({ name: "report.html", text: found.report }),
    "get-plan": () => ({ name: "plan.toml", text: current().plan }),
    "get-json": () => ({ name: "result.json", text: `${JSON.stringify(found.assessment)}\n` }),
    "get-projections": () => ({ name: "numbers.csv", text: found.numbers }),
  };
  for (const [id, file] of Object.entries(files)) $(id).onclick = () => download(file());
}
