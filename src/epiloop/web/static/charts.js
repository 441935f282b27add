// One look for every chart.

import { site } from "./jobs.js";

const DASHES = ["", "7 4", "2 3", "9 3 2 3", "14 4"];
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#222" };
const CONFIG = { displayModeBar: false, showTips: false };
const drawn = new WeakSet();
const resizing = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    const { width, height } = contentRect;
    const differs = Math.abs(width - target.layout.width) + Math.abs(height - target.layout.height) > 2;
    if (width && differs) Plotly.relayout(target, { width, height });
  }
});

export const MOST_PINS = DASHES.length - 1;
export const colour = (at) => site.colours[at % site.colours.length];

// Plotly reads tags in its texts.
export const inert = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export function swatch(stroke, dash = 0) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  const set = (node, values) => Object.entries(values).forEach((pair) => node.setAttribute(...pair));
  set(svg, { width: dash ? 30 : 16, height: 4, "aria-hidden": true });
  set(path, { d: "M0 2H30", stroke, "stroke-width": dash ? 2 : 4, "stroke-dasharray": DASHES[dash] });
  svg.append(path);
  return svg;
}

/** Traces that show `words` under the pointer, in place of their names. */
export const labelled = (traces, words) => traces.map((trace) => {
  return trace.name ? { ...trace, meta: inert(words), hovertemplate: "%{y}<extra>%{meta}</extra>" } : trace;
});

export function line(name, x, y, color, dash = 0) {
  const pattern = dash ? DASHES[dash].replaceAll(" ", "px,") + "px" : "solid";
  return { name: inert(name), x, y, mode: "lines", line: { color, width: dash ? 1.6 : 2.2, dash: pattern } };
}

export function band(x, low, high, color, opacity = "26") {
  const edge = { x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  return [{ ...edge, y: low }, { ...edge, y: high, fill: "tonexty", fillcolor: `${color}${opacity}` }];
}

/** A curve from the server: its middle and, over several runs, the bands that hold 95% and 50% of them. */
export function spread(name, x, curve, color) {
  const edges = curve.band;
  const bands = edges ? [...band(x, edges[0], edges[3], color), ...band(x, edges[1], edges[2], color)] : [];
  return [...bands, line(name, x, curve.middle, color)];
}

export function limitLine(name, x, value) {
  return line(name, [x[0], x.at(-1)], [value, value], "#222222", 1);
}

export function draw(node, data, { x, y, xaxis, yaxis, ...layout }) {
  const axis = (title) => ({
    title: { text: inert(title), font: { size: 12, color: "#59626b" }, standoff: 8 },
    gridcolor: "#ebeef1",
    linecolor: "#777",
    ticks: "outside",
    ticklen: 3,
    zeroline: false,
    fixedrange: true,
  });
  if (!drawn.has(node)) resizing.observe(node);
  drawn.add(node);
  return Plotly.react(node, data, {
    width: node.clientWidth || 600,
    height: node.clientHeight || 300,
    font: FONT,
    margin: { l: 62, r: 14, t: 8, b: 42 },
    showlegend: false,
    hovermode: "x unified",
    dragmode: false,
    xaxis: { ...axis(x), automargin: true, tickformatstops: dated(data), ...xaxis },
    yaxis: { ...axis(y), rangemode: "tozero", exponentformat: "B", hoverformat: ",.4~r", ...shares(data), ...yaxis },
    ...layout,
  }, CONFIG);
}

// With the year on a line of its own, months fit a phone without being slanted.
function dated(data) {
  return typeof data[0]?.x[0] === "string" ? [{ dtickrange: ["M1", "M6"], value: "%b\n%Y" }] : [];
}

// Suffixes suit thousands and millions, but 20µ is no way to write a share.
function shares(data) {
  return data.some((trace) => trace.y.some((value) => value >= 1000)) ? {} : { exponentformat: "e" };
}

export function forget(node) {
  resizing.unobserve(node);
  Plotly.purge(node);
  node.remove();
}
