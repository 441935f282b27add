// The third step: the disease, the place and the assumptions.

import { $, el, field, number, offer, onFileChosen, sentence, textOf } from "../dom.js";
import { Job, site } from "../jobs.js";
import { modelText } from "../models/explore.js";
import { numberField, numberIn, setNumber } from "../typed.js";
import * as capacities from "./capacities.js";
import * as measures from "./measures.js";
import * as places from "./places.js";
import * as rows from "./rows.js";
import * as series from "./series.js";

const [NO_DISEASE, OWN_DISEASE, EDITOR] = ["none", "own", "editor"];
const USUAL_NAMES = ["cases", "admissions", "deaths", "H", "D"];
const NUMBERS = { ahead: 180, late: 3, most: 80, immune: null };
const TEXTS = ["disease", "assess-model", "place"];
const job = new Job($("names-job"), "Reading the disease", () => describe());
let offered = { names: [], values: {} };
let known = [];
let previous = null;
// The `name` and the `text` of the user's own.
let diseaseFile = null;
let isDiseaseSettled = false;
let onChange;

export const textOfModel = (choice) => (choice === EDITOR ? modelText() : (site.catalog.find(({ name }) => name === choice)?.text ?? null));
export const modelChoices = () => [[EDITOR, "The one on the Models page"], ...site.catalog.map(({ name }) => [name])];
export const hasOwnDisease = () => $("disease").value === OWN_DISEASE;

export function disease() {
  if (hasOwnDisease()) return { disease_file: diseaseFile };
  return { disease: [NO_DISEASE, ""].includes($("disease").value) ? null : $("disease").value };
}

const subject = () => ({ ...disease(), text: textOfModel($("assess-model").value) });

function offerDiseases(own) {
  diseaseFile = own;
  const library = site.diseases.map(({ name, about }) => [name, about]);
  const yours = own ? [[OWN_DISEASE, `Your file: ${own.name}`]] : [];
  offer($("disease"), [["", "Choose a disease"], ...yours, ...library, [NO_DISEASE, "None of these: general values, or my own model"]]);
}

function subjectChanged() {
  isDiseaseSettled = true;
  $("suggested").hidden = true;
  describe();
}

async function loadDisease(file) {
  if (file.size >= site.limits.question) return job.fail({ code: "X002", message: `the disease file is over the limit of ${site.limits.question / 1e6} MB` });
  offerDiseases({ name: file.name, text: await textOf(file) });
  $("disease").value = OWN_DISEASE;
  onChange();
  subjectChanged();
}

/** The usual names first, in words. A letter is kept beside its words, since messages use it. */
export function nameChoices(names) {
  const rank = ({ name }) => (USUAL_NAMES.includes(name) ? USUAL_NAMES.indexOf(name) : USUAL_NAMES.length);
  return names.toSorted((a, b) => rank(a) - rank(b)).map(({ name, label }) => [name, label.includes(name) && name.length > 1 ? label : label === name ? name : `${label} (${name})`]);
}

export async function describe() {
  const found = await job.run("offer", subject());
  if (!found) return;
  offered = found;
  series.setNames(nameChoices(found.names));
  offerCapacities();
  for (const { name } of known) offer(name, valueChoices(name.value));
  measures.setLibrary(found, subject);
}

function offerCapacities() {
  const { names } = offered;
  capacities.setOffer({ names, choices: nameChoices(names), leading: series.chosen()[0]?.name ?? "cases", isWeekly: series.isWeekly() });
}

function valueChoices(wanted) {
  const delays = series.chosen().map(({ name }) => [`${name}.delay`, "days from an event to its date in the file"]);
  const all = new Map([...(wanted ? [[wanted, ""]] : []), ...Object.entries(offered.values), ...delays]);
  return [...all].map(([name, about]) => [name, about ? `${name}: ${about}` : name]);
}

function addKnown(name, value) {
  const row = { name: offer(el("select"), valueChoices(name), name), value: numberField({}, {}, value) };
  $("known").append(el("div", { className: "fields" }, field("Name", row.name), field("Known value", row.value)));
  known.push(row);
  return row;
}

const knownValues = () => known.map(({ name, value }) => [name.value, numberIn(value)]).filter(([, value]) => value !== null);

function setPrevious(file) {
  previous = file;
  $("previous-name").textContent = file?.name ?? "Add last week's result";
  $("forget-previous").hidden = !file;
}

export function suggest({ disease: named }) {
  if (isDiseaseSettled || (named ?? "") === $("disease").value) return;
  $("disease").value = named ?? "";
  $("suggested").hidden = !named;
  describe();
}

export function show() {
  offerCapacities();
  places.show();
}

export function state() {
  return {
    ...Object.fromEntries(TEXTS.map((id) => [id, $(id).value])),
    ...Object.fromEntries(Object.keys(NUMBERS).map((id) => [id, numberIn($(id))])),
    diseaseFile: hasOwnDisease() ? diseaseFile : null,
    capacities: capacities.state(),
    known: Object.fromEntries(knownValues()),
    places: places.state(),
  };
}

export function restore(kept = {}) {
  offerDiseases(kept.diseaseFile ? { name: String(kept.diseaseFile.name), text: String(kept.diseaseFile.text) } : null);
  for (const id of TEXTS) $(id).value = String(kept[id] ?? "");
  for (const [id, usual] of Object.entries(NUMBERS)) setNumber($(id), kept[id] ?? usual);
  capacities.restore(kept.capacities?.length ? kept.capacities : undefined);
  isDiseaseSettled = Boolean($("disease").value);
  $("suggested").hidden = true;
  known = [];
  $("known").replaceChildren();
  Object.entries(kept.known ?? {}).forEach((pair) => addKnown(...pair));
  places.restore(kept.places);
  setPrevious(null);
}

export function summary() {
  const { population, capacity, per } = places.request();
  const limits = Object.entries(capacity);
  const inWords = ([name, limit]) => `${limit.toLocaleString("en")}${Object.hasOwn(per, name) ? ` a ${per[name]}` : ""}`;
  const limited = limits.length > 0 && (rows.by() === null ? `capacity ${limits.map(inWords).join(" and ")}` : "with capacities");
  return [sentence(offered.label ?? "no disease named"), typeof population === "number" && `${number(population)} people`, limited].filter(Boolean).join(" · ");
}

/** The `question`, the `files` that go with it, and any `problem` that needs no request. */
export function request() {
  const { files, problem, ...numbers } = places.request();
  if (previous) files.push(["previous", previous]);
  const immune = numberIn($("immune"));
  const question = {
    ...subject(),
    ...numbers,
    by: rows.by(),
    in_parts: true,
    place: $("place").value.trim() || null,
    known: Object.fromEntries(knownValues().map(([name, value]) => [name, String(value)])),
    immune: immune === null ? null : immune / 100,
    days: numberIn($("ahead")),
    delay: numberIn($("late")),
    most_restriction: numberIn($("most")) / 100,
    attached: Object.fromEntries(files.map(([role, file]) => [role, file.size])),
  };
  return { question, files: files.map(([, file]) => file), problem };
}

export function start(changed) {
  onChange = changed;
  offerDiseases(null);
  offer($("assess-model"), [["", "The disease's own"], ...modelChoices()]);
  $("disease").onchange = $("assess-model").onchange = subjectChanged;
  onFileChosen($("disease-file"), loadDisease);
  $("add-known").onclick = () => addKnown().name.focus();
  onFileChosen($("previous-file"), (file) => (setPrevious(file), onChange()));
  $("forget-previous").onclick = () => (setPrevious(null), onChange());
  $("question-form").oninput = onChange;
  places.start(onChange);
}
