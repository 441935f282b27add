import * as assess from "./assess.js";
import { $ } from "./dom.js";
import * as explore from "./explore.js";
import { Job, site } from "./jobs.js";

function showPage() {
  const wanted = location.hash === "#assess" ? "#assess" : "#explore";
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === wanted ? "page" : null;
    $(link.hash.slice(1)).hidden = link.hash !== wanted;
  }
  scrollTo(0, 0);
}

addEventListener("hashchange", showPage);
showPage();
const given = await fetch("/api/start").then((response) => response.json()).catch(() => null);
if (given?.catalog) {
  Object.assign(site, given);
  explore.start();
  assess.start();
} else {
  new Job($("start-job")).fail({ message: "the explorer's server does not answer", hint: "Start epiloop serve, and reload." });
}
