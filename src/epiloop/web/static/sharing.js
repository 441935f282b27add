// Keeping and sharing the state of both pages: as a file or, without any of the user's data, as a link.
// A state is untrusted. It only fills in fields, whose requests the server checks and confines like any other.

import { $, download, mayDiscard, onFileChosen, textOf } from "./dom.js";
import { Job, site } from "./jobs.js";
import * as explore from "./models/explore.js";
import { understandAll } from "./typed.js";
import * as weekly from "./weekly/weekly.js";

const FORMAT = 1;
const LONGEST_LINK = 2000;
const job = new Job($("start-job"));

const page = () => ($("explore").hidden ? "assess" : "explore");

/** The state follows the "#", and so is sent to no server. */
function link() {
  const own = page() === "explore" ? explore.state({ forLink: true }) : weekly.state({ forLink: true });
  const state = { format: FORMAT, [page()]: own };
  const address = `${location.origin}/#${page()}?${encodeURIComponent(JSON.stringify(state))}`;
  return own && address.length <= LONGEST_LINK ? address : null;
}

async function save() {
  const assess = weekly.state({ forLink: false });
  if (assess && $("with-data").checked) assess.data = await weekly.packedFile();
  const state = { format: FORMAT, page: page(), explore: explore.state({ forLink: false }), assess };
  download({ name: "epiloop-state.json", text: JSON.stringify(state, null, 1) });
}

async function apply(read) {
  job.clear();
  try {
    const state = JSON.parse(await read());
    if (state.format > FORMAT) return job.fail({ message: "this state was saved by a newer version of the explorer" });
    if (state.format !== FORMAT || !(state.explore || state.assess)) throw new TypeError("no state");
    const replacesFile = state.assess && weekly.hasOwnFile();
    if (replacesFile && !(await mayDiscard("Opening this state discards your choices for the present data file."))) return;
    if (state.explore && !(await explore.mayReplace())) return;
    if (state.explore) explore.restore(state.explore);
    if (state.assess) await weekly.restore(state.assess);
    return state;
  } catch {
    job.fail({ message: "this is not a state that the explorer saved, or it is damaged", hint: "Ask for the link or the file again." });
  }
}

export async function followLink() {
  const [place, packed] = location.hash.split(/\?(.*)/);
  if (packed === undefined) return;
  // The address would no longer tell the truth after the next change.
  history.replaceState(null, "", place);
  await apply(() => decodeURIComponent(packed));
}

async function openFile(file) {
  $("sharing").close();
  if (file.size > 2 * site.limits.upload) return job.fail({ message: "this file is too large to be a saved state" });
  const state = await apply(() => textOf(file));
  if (state) location.hash = state.page === "explore" ? "explore" : "assess";
}

export function start() {
  $("share").onclick = async () => {
    await understandAll();
    const address = link();
    $("link").value = address ?? "";
    $("link-row").hidden = !address;
    $("no-link").hidden = Boolean(address);
    $("with-data").parentNode.hidden = !weekly.hasOwnFile();
    $("with-data").checked = false;
    $("copy-link").textContent = "Copy";
    $("sharing").showModal();
  };
  $("copy-link").onclick = async () => {
    $("link").select();
    await navigator.clipboard?.writeText($("link").value).then(() => ($("copy-link").textContent = "Copied"), () => {});
  };
  $("save-state").onclick = save;
  onFileChosen($("state-file"), openFile);
  for (const button of document.querySelectorAll("dialog button[value]")) {
    button.onclick = () => button.closest("dialog").close(button.value);
  }
}
