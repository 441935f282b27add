// A slider with a box for an exact value.

import { el } from "./dom.js";

/** `values` holds those that differ from the model's own, and is changed in place. */
export function slider({ name, label, about, value, track }, values, onChange) {
  const id = `value-${name}`;
  const help = el("small", { id: `about-${name}` }, about);
  if (!track) return el("div", { className: "slider" }, el("label", {}, label), el("code", {}, value), help);

  const [min, max, step] = track;
  const range = el("input", { type: "range", id, min, max, step });
  const box = el("input", { type: "number", step: "any", ariaLabel: `${label}, exact value` });
  const row = el("div", { className: "slider" }, el("label", { htmlFor: id }, label), box, range, help);
  range.setAttribute("aria-describedby", help.id);
  const show = () => {
    range.value = box.value = values.get(name) ?? value;
    row.classList.toggle("moved", values.has(name));
  };
  const take = ({ target: { valueAsNumber: chosen } }) => {
    if (chosen === value || Number.isNaN(chosen)) values.delete(name);
    else values.set(name, chosen);
    show();
    onChange();
  };
  range.addEventListener("input", take);
  box.addEventListener("change", take);
  show();
  return row;
}
