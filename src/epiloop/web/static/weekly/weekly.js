// The weekly job: three steps from a file to the brief, and the tabs that follow them.

import { $, offer, onFileChosen } from "../dom.js";
import { Job } from "../jobs.js";
import { settle } from "../typed.js";
import * as estimates from "./estimates.js";
import * as measures from "./measures.js";
import * as places from "./places.js";
import * as question from "./question.js";
import * as reading from "./reading.js";
import * as results from "./results.js";
import * as rows from "./rows.js";

const STEPS = ["choosing", "reading", "question"];
// What a result calls the group of rows without a label.
const UNNAMED = "unnamed";
const jobs = { file: new Job($("file-job"), "Making the example"), assess: new Job($("assess-job"), "Assessing") };
const tabs = [...$("tabs").children];
let file = null;
let isExample = false;
// A state that was saved without its data waits for the next file.
let waiting = null;
let tab = "brief";

export const hasOwnFile = () => Boolean(file) && !isExample;

function openStep(wanted) {
  for (const id of STEPS) $(id).open = id === wanted;
}

function openTab(wanted) {
  tab = wanted;
  for (const each of tabs) {
    const isOpen = each.dataset.tab === wanted;
    Object.assign(each, { ariaSelected: isOpen, tabIndex: isOpen ? 0 : -1 });
    $(`${each.dataset.tab}-panel`).hidden = !isOpen;
  }
  $("group-field").hidden = rows.by() === null || wanted === "brief";
  estimates.shown(wanted);
}

function questionChanged() {
  jobs.assess.clear();
  results.clear();
  estimates.clear();
  $("question-summary").textContent = "";
  openTab("brief");
}

function readingChanged() {
  questionChanged();
  $("question").hidden = $("answers").hidden = true;
  $("reading-summary").textContent = "";
}

function confirm() {
  $("reading-summary").textContent = reading.summary();
  $("question").hidden = $("answers").hidden = false;
  offer($("group"), rows.groups().map((label) => [label]));
  results.choose(null);
  question.show();
  openStep("question");
  $("disease").focus();
}

function take(chosen, kept = waiting ?? {}, example = false) {
  [file, isExample, waiting] = [chosen, example, null];
  $("file-summary").textContent = example ? `${file.name} (synthetic, not real data)` : file.name;
  $("welcome").hidden = $("waiting").hidden = true;
  $("reading").hidden = false;
  $("assess").classList.add("begun");
  question.restore(kept.question);
  measures.restore(kept.measures);
  reading.open(file, kept.reading);
  openStep("reading");
  question.describe();
}

async function tryExample(kept) {
  const found = await jobs.file.run("example", { name: "influenza" });
  if (!found) return;
  const [[column, label]] = Object.entries(found.where);
  const numbers = Object.entries(found.places).map(([name, each]) => [places.keyOf({ [column]: [name] }), each]);
  const usual = {
    reading: { rows: { [column]: { choice: `=${label}` } }, series: Object.entries(found.observe).map(([name, column]) => ({ name, column, kind: "incidence" })) },
    question: { place: "", places: Object.fromEntries(numbers) },
  };
  take(new File([found.text], found.name), kept ?? usual, true);
}

/** A link may hold only the example's state: even the names of a user's columns and regions are their data. */
export function state({ forLink }) {
  if (!file) return forLink ? null : waiting;
  if (forLink && (!isExample || question.hasOwnDisease())) return null;
  return { example: isExample, reading: reading.state(), question: question.state(), measures: measures.state() };
}

export function packedFile() {
  const reader = new FileReader();
  reader.readAsDataURL(file);
  return new Promise((resolve) => (reader.onload = () => resolve({ name: file.name, base64: reader.result.replace(/^[^,]*,/, "") })));
}

export async function restore(kept) {
  if (kept.example) return tryExample(kept);
  if (kept.data) return take(new File([Uint8Array.from(atob(kept.data.base64), (letter) => letter.charCodeAt(0))], String(kept.data.name)), kept);
  if (hasOwnFile()) return take(file, kept);
  // Filling in the fields now shows up a damaged state before a file is chosen.
  question.restore(kept.question);
  measures.restore(kept.measures);
  [file, waiting] = [null, kept];
  readingChanged();
  $("reading").hidden = true;
  $("file-summary").textContent = "";
  $("waiting").hidden = false;
  openStep("choosing");
}

async function assess(wanted) {
  if (!(await settle($("question-form"))) || !$("question-form").reportValidity()) return openStep("question");
  if (!(await settle($("measures")))) return openTab("measures"), settle($("measures"));
  const { question: asked, files, problem } = question.request();
  const offered = measures.chosen();
  const lacking = offered && !Object.keys(offered).length && { message: "no measure is on offer", hint: "Tick at least one under “Measures”." };
  $(wanted === "brief" ? "question-form" : "compare-part").append($("assess-job"));
  if (problem || lacking) return jobs.assess.fail(problem || lacking);
  const summary = measures.summary();
  const addPart = results.following(asked.by);
  let isRevealed = false;
  const onPart = (part) => {
    if (!addPart(part) || isRevealed) return;
    isRevealed = true;
    $(`${wanted}-panel`).prepend($("assess-job"));
    reveal(wanted, "so-far");
  };
  const found = await jobs.assess.run("assess", { ...reading.request(), ...asked, measures: offered }, new Blob([file, ...files]), onPart);
  if (!found) return;
  if (!isRevealed) openTab(wanted); // so that the charts are drawn at their width
  const wasAtHeading = $("so-far").contains(document.activeElement);
  results.show(found, summary);
  // Whoever has begun to read the first groups is left where they are.
  if (!isRevealed) reveal(wanted, found.overview ? "overview" : "brief");
  else if (wasAtHeading) $("overview").querySelector("h2").focus({ preventScroll: true });
}

/** `top` is the part of the brief's tab whose heading gets the focus. */
function reveal(wanted, top) {
  $("question-summary").textContent = question.summary();
  openStep(null);
  if (tab !== wanted) openTab(wanted);
  const heading = wanted === "brief" ? $(top).querySelector("h2") : $("options-title");
  heading.focus({ preventScroll: true });
  (wanted === "brief" ? $("answers") : heading).scrollIntoView();
}

function startTabs() {
  for (const each of tabs) each.onclick = () => openTab(each.dataset.tab);
  $("tabs").onkeydown = ({ key, target }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (!step) return;
    const next = tabs.at((tabs.indexOf(target) + step) % tabs.length);
    next.focus();
    next.click();
  };
  $("group").onchange = ({ target }) => {
    groupChanged();
    results.choose(target.value || UNNAMED);
  };
}

function groupChanged() {
  estimates.clear();
  openTab(tab);
}

/** Every tab is of the group whose brief is shown. */
function followBrief(label) {
  const value = rows.groups().find((each) => (each || UNNAMED) === label);
  if (value === undefined || value === $("group").value) return;
  $("group").value = value;
  groupChanged();
}

/** A file may be dropped anywhere: the browser would otherwise leave the page to show it. */
function acceptDrops() {
  for (const kind of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(kind, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      $("drop").classList.toggle("over", kind === "dragover");
      if (kind !== "drop" || !event.dataTransfer.files[0]) return;
      location.hash = "assess";
      take(event.dataTransfer.files[0]);
    });
  }
}

export function start() {
  reading.start({ onChange: readingChanged, onRead: question.suggest });
  question.start(questionChanged);
  measures.start(() => (jobs.assess.clear(), results.fade()));
  results.start(followBrief);
  estimates.start({ getFile: () => file, getGroup: () => (rows.by() === null ? undefined : $("group").value) });
  startTabs();
  acceptDrops();
  onFileChosen($("file"), take);
  $("example").onclick = () => tryExample();
  $("confirm").onclick = confirm;
  $("question-form").onsubmit = (event) => (event.preventDefault(), assess("brief"));
  $("compare").onclick = () => (measures.adopt(), assess("measures"));
}
