// A slider with a box for an exact value.

import { el } from "../dom.js";
import { numberField, numberIn, setNumber } from "../typed.js";

/** `values` holds those that differ from the model's own, and is changed in place. */
export function slider({ name, label, about, value, track }, values, onChange) {
  const id = `value-${name}`;
  const help = el("small", { id: `about-${name}` }, about);
  if (!track) return el("div", { className: "slider" }, el("label", {}, label), el("code", {}, value), help);

  const [min, max, step] = track;
  const range = el("input", { type: "range", id, min, max, step });
  const box = numberField({ ariaLabel: `${label}, exact value` });
  const row = el("div", { className: "slider" }, el("label", { htmlFor: id }, label), box, range, help);
  range.setAttribute("aria-describedby", help.id);
  const current = () => values.get(name) ?? value;
  const show = () => {
    range.value = current();
    if (numberIn(box) !== current()) setNumber(box, current());
    row.classList.toggle("moved", values.has(name));
  };
  const take = (chosen) => {
    if (chosen === value || chosen === null) values.delete(name);
    else values.set(name, chosen);
    show();
    onChange();
  };
  range.addEventListener("input", () => take(range.valueAsNumber));
  box.addEventListener("understood", () => take(numberIn(box)));
  show();
  return row;
}
