// An assessment on the page. The report has the rest: the fit, the stress map and the hindcasts.

import { band, colour, draw, limitLine, line, swatch } from "./charts.js";
import { $, download, el, inPageWords, list, number, sentence, table, tile } from "./dom.js";

const REPORTS_SHOWN = 91;

/** `reports` is the series that stands for the capacity, if there is one. */
function drawOutlook({ options, recommended, capacity, as_of: date }, reports) {
  const [[name, limit]] = Object.entries(capacity);
  const when = (point) => point.date ?? point.day;
  const legend = [];
  const traces = options.flatMap((option, at) => {
    if (at && option.name !== recommended) return [];
    const [x, low, middle, high] = [when, (p) => p.low, (p) => p.estimate, (p) => p.high].map((pick) => option.path.map(pick));
    const color = colour(at ? 0 : 1);
    legend.push([swatch(color), `${sentence(option.name)}, with 95% band`]);
    return [...band(x, low, high, color), line(option.name, x, middle, color)];
  });
  if (date && reports?.kind === "prevalence") {
    const [x, y] = [reports.dates, reports.values].map((all) => all.slice(-REPORTS_SHOWN));
    traces.unshift(line("reported", x, y, colour(6)));
    legend.unshift([swatch(colour(6)), "Reported"]);
  }
  traces.push(limitLine("capacity", [traces[0].x[0], when(options[0].path.at(-1))], limit));
  legend.push([swatch("#222", 1), "Capacity"]);
  $("outlook-legend").replaceChildren(...legend.map((parts) => el("span", { className: "chip" }, ...parts)));
  draw($("outlook"), traces, { x: date ? "Date" : "Days from the last report", y: `${name} (people)` });
}

export function showAssessment({ assessment, table: { headings, rows }, report, numbers, warnings }, reports) {
  const { verdict, rt, recommended, delay_margin: margin, options, as_of: date } = assessment;
  const { first_over_capacity: over, chance_over_capacity: probability } = options[0];
  $("assessment").hidden = false;
  $("assessment-title").textContent = date ? `Assessment as of ${date}` : "Assessment";
  $("verdict").replaceChildren(...verdict.map((text) => el("p", {}, inPageWords(text))));
  $("verdict").classList.toggle("bad", !recommended);
  const tiles = [
    tile("Rt", rt.estimate.toFixed(2), `95% credible interval: ${rt.low.toFixed(2)} to ${rt.high.toFixed(2)}`),
    tile("Probability of exceeding capacity with no change", rows[0][2], over ? `around ${over}` : "", probability > 0.5 ? "bad" : ""),
    tile("Recommended", sentence(recommended ?? "none is enough"), "", recommended ? "good" : "bad"),
    margin !== null && tile("Holds with reports late by", `${number(margin)} days`, ""),
  ];
  $("findings").replaceChildren(...tiles.filter(Boolean));
  drawOutlook(assessment, reports);
  const described = rows.map(([name, ...cells], at) => [[name, el("p", { className: "quiet" }, options[at].rule)], ...cells]);
  const grid = table(headings.map(sentence), described);
  grid.tBodies[0].rows[options.findIndex(({ name }) => name === recommended)]?.classList.add("chosen");
  $("options").replaceChildren(grid);
  list($("assumptions"), [...assessment.assumptions, ...assessment.notes, ...warnings]);
  $("get-report").onclick = () => download({ name: "assessment.html", text: report });
  $("get-projections").onclick = () => download({ name: "projections.csv", text: numbers });
  $("assessment-title").focus({ preventScroll: true });
  $("assessment").scrollIntoView();
}
