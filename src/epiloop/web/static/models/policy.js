// The policy card: whether the goal is met, what the rule does, and the stress map.

import { colour, draw, forget, limitLine } from "../charts.js";
import { $, el, number, offer, percent } from "../dom.js";
import { numberIn, setNumber } from "../typed.js";
import { caption, key } from "../wording.js";
import { timeAxis, withPins } from "./outcome.js";

const EXPLANATION = "Runs the policy again for many reporting delays and levels of ascertainment, to show where it stops working.";

/** A first rule to try: keep the infected under about a quarter of their present peak. */
export function suggestRule({ described, run }) {
  const { infected, compartments } = described.model;
  const quarter = Number(((run?.peak?.value ?? 0) / run?.population / 4).toPrecision(1));
  const limit = quarter > 0 ? Math.min(quarter, 0.05) : 0.05;
  return { kind: "smooth", watch: infected.length ? infected : compartments.slice(-1), limit };
}

export function chosenRule() {
  const limit = Number((numberIn($("limit")) / 100).toPrecision(12));
  return { kind: $("kind").value, watch: $("watch").value.split(" "), limit };
}

export function showControls(rule, { has_policy: hasPolicy, model, goal, labels }) {
  $("add-policy").hidden = $("no-policy").hidden = hasPolicy;
  $("remove-policy").hidden = $("rule").hidden = !rule;
  $("policy-body").hidden = !hasPolicy;
  $("stress").disabled = !goal.length;
  if (!rule) return;
  const all = model.infected.length > 1 ? [[model.infected.join(" "), "Everyone infected"]] : [];
  offer($("watch"), [...all, ...model.compartments.map((name) => [name, caption(labels, name)])], rule.watch.join(" "));
  $("kind").value = rule.kind;
  const limit = Number((100 * rule.limit).toPrecision(12));
  if (numberIn($("limit")) !== limit) setNumber($("limit"), limit);
}

function verdict({ goal, runs }, conditions) {
  if (!goal) return ['This policy has no goal to judge it by. Add [goal] to the model, with a line such as always = ["I / N <= 0.05"].'];
  const worst = Math.abs(goal.excess) < 1e-5 ? "on the limit" : `${percent(Math.abs(goal.excess))} ${goal.excess > 0 ? "beyond" : "inside"} the limit`;
  const inRuns = runs > 1 ? `Met in ${percent(goal.chance)} of ${runs} runs, and 95% are needed. ` : "";
  const cost = goal.cost_of === "restriction" ? "restriction days" : `in ${goal.cost_of}, summed over the days`;
  return [
    el("strong", {}, goal.holds ? "The policy holds. " : "The policy fails. "),
    `${inRuns}At its worst, ${conditions} is ${worst}. It costs ${number(goal.cost)} ${cost}.`,
  ];
}

export function show({ run, described, scenario: { rule } }) {
  if (!described.has_policy) return;
  const watched = rule && rule.watch.map((name) => caption(described.labels, name)).join(" + ");
  const symbols = !rule && key(described.labels, described.goal);
  $("goal").replaceChildren(el("span", {}, ...verdict(run, rule ? "the share watched" : described.goal.join(" and "))));
  if (symbols) $("goal").append(el("span", { className: "quiet" }, symbols));
  $("goal").classList.toggle("bad", run.goal?.holds === false);
  const asPercent = { tickformat: ".3~%", hoverformat: ".3~%" };
  const bounded = run.bounds.map(({ text, limit }) => ({
    traces: [
      ...withPins(watched || text, run, (each) => each.bounds.find((bound) => bound.text === text), colour(1)),
      limitLine("limit", run.days, limit),
    ],
    y: rule ? "Share of people watched" : text,
    yaxis: rule ? asPercent : {},
    annotations: [{ text: "limit", x: 1, xref: "paper", y: limit, yanchor: "bottom", showarrow: false }],
  }));
  const driven = Object.keys(run.curves).filter((name) => run.curves[name].role === "driven").map((name) => ({
    traces: withPins(name, run, (each) => each.curves[name], colour(0)),
    ...(name === "restriction" ? { y: "Contacts cut", yaxis: { ...asPercent, range: [0, 1.03] } } : { y: name }),
  }));
  const place = $("policy-charts");
  const charts = [...bounded, ...driven];
  while (place.children.length > charts.length) forget(place.lastChild);
  charts.forEach(({ traces, ...layout }, at) => {
    const node = place.children[at] ?? place.appendChild(el("div", { className: at ? "chart low" : "chart", role: "img" }));
    node.ariaLabel = `${layout.y} over time`;
    draw(node, traces, { x: timeAxis(run), ...layout });
  });
}

export function clearMap() {
  $("map").hidden = true;
  $("margins").textContent = EXPLANATION;
}

export function showMap({ map, stated, delay_margin: delay, least_seen: ascertainment, days, runs }) {
  $("margins").textContent = [
    delay === null ? "At this ascertainment, it fails even with no delay."
      : `At this ascertainment, it holds with ${delay >= days ? "any delay" : `reports up to ${number(delay, 5)} days late`}.`,
    ascertainment === null ? "At this delay, it fails even when every case is reported."
      : `At this delay, it holds when at least ${number(100 * ascertainment, 5)}% of cases are reported.`,
    map && "Blue ticks meet the goal; orange squares miss it, and darker ones by more. The ring marks the sliders.",
  ].filter(Boolean).join(" ");
  $("map").hidden = !map;
  if (!map) return;
  const cells = (value) => map.holds.map((row, i) => row.map((holds, j) => value(holds, map.excess[i][j], map.chance[i][j])));
  const squares = {
    type: "heatmap", x: map.delay, y: map.seen, xgap: 2, ygap: 2, zmin: 0, zmax: 1, showscale: false,
    z: cells((holds, excess) => (holds ? 0 : 0.2 + 0.8 * Math.min(Math.log10(1 + Math.max(excess, 0)), 1))),
    colorscale: [[0, "#b7d8ee"], [0.1, "#b7d8ee"], [0.1, "#fbe3d0"], [1, "#D55E00"]],
    text: cells((holds) => (holds ? "✓" : "")),
    texttemplate: "%{text}",
    textfont: { size: 11, color: "#222" },
    customdata: cells((holds, excess, probability) => {
      if (runs > 1) return `met in ${percent(probability)} of runs`;
      return holds ? "holds" : `${percent(excess)} beyond the limit`;
    }),
    hovertemplate: "%{x} days late, %{y:.0%} reported: %{customdata}<extra></extra>",
  };
  const ring = {
    x: [stated.delay], y: [stated.seen], mode: "markers", hoverinfo: "skip", cliponaxis: false,
    marker: { symbol: "circle-open", size: 17, color: "#222", line: { width: 2 } },
  };
  const onCells = (values) => ({ tickvals: values.filter((_, at) => values.length <= 10 || at % 2 === 0) });
  const bare = { showgrid: false, showline: false };
  draw($("map"), [squares, ring], {
    x: "Reports are late by (days)",
    y: "Ascertainment (share of cases reported)",
    xaxis: { ...bare, ...onCells(map.delay) },
    yaxis: { ...bare, ...onCells(map.seen), rangemode: "normal", tickformat: ".0%" },
    hovermode: "closest",
  });
}
