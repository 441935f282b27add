// Everything is built from nodes, never from markup, so that a user's text stays text.

export const $ = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

const FIELDS = {
  "--since": "From", "--until": "Until", "--date-column": "Date column", "--date-format": "Date format",
  "--sheet": "Sheet", "--decimal": "Decimal mark", "--weeks": "Week numbers", "--where": "Keep only some rows",
  "--column": "Column", "--kind": "Each value is", "--population": "Population covered",
  "--repair": "Repair", "--observe": "a series", "--set": "Known values",
};

/** Messages name the command line's options, and here those are fields. */
export const inPageWords = (text) => text.replace(/--[a-z-]+/g, (flag) => (FIELDS[flag] ? `“${FIELDS[flag]}”` : flag));

const grouped = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export function number(value, digits = 3) {
  if (value === null || value === undefined) return "–";
  return Math.abs(value) >= 10 ** digits ? grouped.format(value) : String(Number(value.toPrecision(digits)));
}

export const percent = (share) => `${number(100 * share)}%`;

/** Fills a select with [value, label] pairs, and keeps its choice where that is still offered. */
export function offer(select, choices, wanted = select.value) {
  select.replaceChildren(...choices.map(([value, label]) => new Option(label ?? value, value)));
  if (choices.some(([value]) => value === wanted)) select.value = wanted;
  return select;
}

export function list(node, texts) {
  node.replaceChildren(...[...new Set(texts)].filter(Boolean).map((text) => el("li", {}, inPageWords(text))));
}

export function table(headings, rows) {
  const line = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, ...[cell].flat())));
  const body = el("tbody", {}, ...rows.map((cells) => line("td", cells)));
  return el("table", {}, el("thead", {}, line("th", headings)), body);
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
