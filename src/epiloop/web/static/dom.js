// Everything is built from nodes, never from markup, so that a user's text stays text.

import { inPageWords } from "./wording.js";

export const $ = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const grouped = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export function number(value, digits = 3) {
  if (value === null || value === undefined) return "–";
  return Math.abs(value) >= 10 ** digits ? grouped.format(value) : String(Number(value.toPrecision(digits)));
}

export const percent = (share, digits) => `${number(100 * share, digits)}%`;

/** Fills a select with [value, label] pairs, and keeps its choice where that is still offered. */
export function offer(select, choices, wanted = select.value) {
  select.replaceChildren(...choices.map(([value, label]) => new Option(label ?? value, value)));
  if (choices.some(([value]) => value === wanted)) select.value = wanted;
  return select;
}

export function list(node, texts) {
  const worded = texts.filter(Boolean).map((text) => inPageWords(text, { cause: true }));
  node.replaceChildren(...[...new Set(worded)].filter(Boolean).map((text) => el("li", {}, text)));
}

export function table(headings, rows) {
  const line = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, ...[cell].flat())));
  const body = el("tbody", {}, ...rows.map((cells) => line("td", cells)));
  return el("table", {}, el("thead", {}, line("th", headings)), body);
}

/** In a narrow column, an estimate's interval goes below it, in one piece. */
function breakable(cell) {
  const [, estimate, interval] = (typeof cell === "string" && cell.match(/^(\S+ )(\(\S+ to \S+\))$/)) || [];
  return interval ? el("span", { className: "estimate" }, estimate, el("span", { className: "unbroken" }, interval)) : cell;
}

/** A table whose second column is the one headed `key`. On a phone, each row's other cells go below those two. */
export function keyedTable(headings, rows, key) {
  const order = [...new Set([0, Math.max(headings.indexOf(key), 1), ...headings.keys()])];
  const grid = table(order.map((at) => headings[at]), rows.map((cells) => order.map((at) => breakable(cells[at]))));
  grid.className = "keyed";
  for (const { cells } of grid.tBodies[0].rows) {
    order.forEach((at, place) => Object.assign(cells[place].dataset, { heading: headings[at], text: cells[place].textContent }));
  }
  return grid;
}

export const field = (label, control) => el("div", { className: "field" }, el("label", {}, label, control));

/** A figure that the server drew. As an image it can run nothing. A phone shows the `narrow` drawing. */
export function figure(svg, alt, narrow) {
  const address = (text) => `data:image/svg+xml,${encodeURIComponent(text)}`;
  const image = el("picture", {}, narrow && el("source", { media: "(max-width: 36rem)", srcset: address(narrow) }), el("img", { alt, src: address(svg) }));
  return el("div", { className: "figure", tabIndex: 0, role: "group", ariaLabel: "Figure" }, image);
}

/** Whether the user agrees to lose their edits. */
export function mayDiscard(question) {
  const dialog = $("discard");
  $("discard-question").textContent = question;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "discard"), { once: true }));
}

export function onFileChosen(input, take) {
  input.onchange = () => {
    if (input.files[0]) take(input.files[0]);
    input.value = "";
  };
}

/** Windows saves text as UTF-16 or in a code page too. */
export async function textOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const marked = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2)];
  try {
    return new TextDecoder(marked ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

export function tile(heading, value, detail, tone = "") {
  const parts = [el("small", {}, heading), el("b", {}, value), el("span", {}, detail)];
  return el("div", { className: `tile ${tone}` }, ...parts);
}

export function download({ name, text }) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
