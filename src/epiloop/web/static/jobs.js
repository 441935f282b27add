// Requests to the server, with their progress, cancelling and errors shown in one place on the page.

import { el, sentence } from "./dom.js";
import { inPageWords } from "./wording.js";

const QUIET_MILLISECONDS = 400;
const RESTART_MILLISECONDS = 2000;

/** What the server said at the start: the catalog, the diseases, the colours and the limits. */
export const site = {};

class Problem extends Error {
  constructor(details) {
    super();
    Object.assign(this, details);
  }
}

function checkSize(what, size, most) {
  if (size <= most) return;
  const message = `the ${what} is over the limit of ${most / 1e6} MB`;
  throw new Problem({ code: "X002", message, hint: what === "file" && "Keep only the rows and columns that you need, or compress it." });
}

export async function ask(task, question, file, signal, onEvent) {
  const text = new Blob([JSON.stringify(question), "\n"]);
  checkSize("model", text.size, site.limits.question);
  checkSize("file", file?.size ?? 0, site.limits.upload);
  const body = file ? new Blob([text, file]) : JSON.stringify(question);
  let pending = "";
  let last = {};
  try {
    const response = await fetch(`/api/${task}`, { method: "POST", body, signal });
    const reader = response.body.getReader();
    const decoder = new TextDecoder();
    for (let chunk; !(chunk = await reader.read()).done; ) {
      const lines = decoder.decode(chunk.value, { stream: true }).split("\n");
      lines[0] = pending + lines[0];
      pending = lines.pop();
      for (const line of lines) {
        last = JSON.parse(line);
        onEvent?.(last);
      }
    }
  } catch {
    last = {};
  }
  if (last.result) return last.result;
  const hint = `Check that the explorer is still running${file ? ", and choose the file again if it has changed" : ""}.`;
  throw new Problem(last.error ?? { message: "the explorer's server does not answer", hint, canRetry: true });
}

export class Job {
  /** `retry` repeats the work after it was cancelled or the server was away. */
  constructor(place, doing, retry) {
    Object.assign(this, { place, doing, retry });
  }

  /** The result, or null after an error or a cancellation. It replaces a request that is under way.
   * `onPart` gets each part that is finished before the whole. */
  async run(task, question, file, onPart) {
    this.current?.abort();
    const mine = (this.current = new AbortController());
    const began = performance.now();
    const label = el("span", { role: "status" }, `${this.doing}…`);
    const bar = el("progress", { ariaLabel: this.doing });
    const cancel = el("button", { type: "button", onclick: () => mine.abort() }, "Cancel");
    const timer = setTimeout(() => {
      if (this.current === mine) this.place.replaceChildren(el("div", { className: "working" }, label, bar, cancel));
    }, QUIET_MILLISECONDS);
    const onProgress = ({ task, done, total }) => {
      mine.isLong = performance.now() - began > RESTART_MILLISECONDS;
      label.textContent = task === "groups" ? `${this.doing} each group…` : `${sentence(task)}…`;
      Object.assign(bar, { max: total || 1, value: done });
    };
    const onEvent = ({ progress, part }) => {
      if (progress) onProgress(progress);
      if (part && this.current === mine) onPart(part);
    };
    this.problem = null;
    try {
      const result = await ask(task, question, file, mine.signal, onEvent);
      if (this.current !== mine) return null;
      this.place.replaceChildren();
      return result;
    } catch (problem) {
      if (this.current !== mine) return null;
      if (mine.signal.aborted) {
        this.place.replaceChildren(el("p", { className: "quiet", role: "status" }, "Cancelled. ", this.#again()));
      } else this.fail(problem);
      return null;
    } finally {
      clearTimeout(timer);
      mine.isLong = false;
    }
  }

  /** Ending a request costs a new worker, so only one that is well into long work gives way to the next. */
  giveWay() {
    if (this.current?.isLong) this.clear();
  }

  /** Ends any request, and leaves nothing on the page. */
  clear() {
    this.current?.abort();
    this.current = null;
    this.place.replaceChildren();
  }

  fail(problem) {
    const { code, message, hint, line, quote, canRetry } = (this.problem = problem);
    const cause = inPageWords(message, { cause: true }) || "this cannot be done here";
    const parts = [
      el("strong", {}, line ? `Line ${line}: ${cause}` : sentence(cause)),
      quote && el("code", {}, quote.slice(0, 200)),
      hint && el("span", {}, inPageWords(hint)),
      code && el("span", { className: "quiet" }, `Error ${code}`),
      canRetry && this.#again(),
    ];
    this.place.replaceChildren(el("div", { className: "problem", role: "alert" }, ...parts));
  }

  #again() {
    return this.retry && el("button", { type: "button", className: "link", onclick: this.retry }, "Try again");
  }
}

/** Calls of the result never overlap: all that come during one lead to a single call after it. */
export function oneAtATime(work) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await work(() => wanted);
      }
    } finally {
      running = false;
    }
  };
}
