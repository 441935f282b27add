"""The disease library's page, from the disease files."""

from catalog_page import escaped, markdown_table

import epiloop
from epiloop.model.diseases.schema import QUANTITIES, REQUIRED_IF_SEASONAL
from epiloop.views.model.diseases import action_text, estimate_text, range_text

MARK = "<!-- Written by docs/diseases_page.py. Edit it or the disease files, then run `make docs`. -->"
INTRODUCTION = """\
# Diseases

A disease is a [model](model-file.md) with a value and a 95% range for its generation time, severity, length of stay,
ascertainment and immunity, and for its seasons or its superspreading. `--disease NAME` chooses one for
[`assess`](assess.md), [`rt`](rt.md) and [`forecast`](forecasts.md). Its name also works wherever a model is asked for.

```sh
epiloop diseases
epiloop diseases measles
epiloop simulate measles --days 300 --set population=5000
```

A source supports the central value, and its entry says what it found. Ranges are assumptions: most are wider than the
published ones, since a value changes from one place to another. A value without a source is marked *assumed*, and a
published serial interval stands for the generation time. Replace what you know better for your own population.

Each disease also offers the [measures](measures.md) that suit it. Their paces, times and severities are assumptions,
and so is each effect or compliance for which no source is named."""
OWN = """\
## Your own values

`assess` takes `--set NAME=VALUE` to fix a value, and `--set NAME=LOW:HIGH` to give it a new range. In Python,
`epiloop.diseases("measles").with_values({"stay": (3, 5)})` returns the changed disease first.

To keep changes, write a disease file. It is a model file of format 1 that has the parameter `generation_time`, and it
serves wherever a model or a disease is asked for. `new` writes one with every value of a disease, and `new-pathogen`
is the template.

```sh
epiloop new novel --disease new-pathogen
```

```toml
# county.toml
format = 1
extends = "measles"
name = "county-measles"

[parameters]
hospitalised = { value = 0.15, plausible = [0.1, 0.22], source = "Our line list" }

[disease.values]
at_risk = { value = 0.05, plausible = [0.03, 0.08], source = "School vaccination records" }
```

```sh
epiloop diseases county.toml
```

A new value keeps neither the range nor the source of the one that it replaces, so without `plausible` it is fixed.
If you change the equations, keep `generation_time` and `generation_cv` true of them: `rt` does not read the equations.

| key of `[disease]` | meaning |
| --- | --- |
| `label` | Its name in a sentence |
| `seasonal` | `true` if it returns each year |
| `since` | The date from which its values hold, as after a new variant. `assess` warns if the reports end before it |
| `words` | In the library: words in a file's name, columns or labels that suggest it. `*` allows any ending |
| `values` | The values below, which are in no equation: each a `value`, with any `plausible` and `source` |"""
MODELS = """\
## The models

People are susceptible (S), latent (E), infectious (I), in hospital (H), immune (R) or dead (D). Every period before
transmission is a fixed share of `generation_time`. The outputs are `cases`, `admissions` and `deaths`.
`epiloop show NAME` prints the equations.

- **Superspreading.** In an outbreak only a share q of the infected transmit, and the others pass through J. With
  q = 2k / (1 + k), the offspring of a case have the variance of a negative binomial distribution with the dispersion k.
  The stochastic engines show it. A k above 1 acts as 1.
- **Water and mosquitoes.** A unit of W, M_E or M_I is what one infection contributes, so R0 is from person to person.
  Mosquitoes are never short.
- **Seasons.** The season's values are priors for its course. The equations have no forcing, waning,
  births or importation."""


def _quantities():
    def default(name, quantity):
        if quantity.default:
            return f"{quantity.default[0]:g}"
        return "required if seasonal" if name in REQUIRED_IF_SEASONAL else "none"

    rows = [(f"`{name}`", each.about, default(name, each)) for name, each in QUANTITIES.items()]
    return markdown_table(("value", "meaning", "default"), rows)


def _parameters(library):
    meanings = {name: each.about for disease in library for name, each in disease.values.items()}
    rows = [(f"`{name}`", about) for name, about in meanings.items() if name not in QUANTITIES]
    return markdown_table(("parameter", "meaning"), rows)


def _measures(disease):
    def sources(measure):
        stated = {"Effect": measure.effect.source, "Compliance": measure.compliance.source}
        return " ".join(f"{key}: {escaped(text)}." for key, text in stated.items() if text) or "*assumed*"

    rows = [
        (
            f"`{name}`",
            f"{escaped(each.label.capitalize())}: {action_text(each)}. {escaped(each.about)}",
            estimate_text(each.effect),
            estimate_text(each.compliance),
            f"{each.lead_time:g}, {each.shortest_duration:g}",
            f"{each.severity:g}",
            sources(each),
        )
        for name, each in disease.measures.items()
    ]
    titles = ("measure", "what it does", "effect", "compliance", "lead and least days", "severity", "source")
    return markdown_table(titles, rows)


def _section(disease):
    rows = [
        (
            f"`{name}`",
            f"{each.value:g}",
            range_text(each),
            escaped(each.source) if each.source else "*assumed*",
        )
        for name, each in disease.values.items()
    ]
    return [
        f"## {disease.name}",
        f"{escaped(disease.about)}. " + " ".join(map(escaped, disease.notes)),
        markdown_table(("name", "value", "95% range", "source"), rows),
        _measures(disease),
    ]


def pages():
    library = epiloop.diseases()
    index = [(f"[{each.name}](#{each.name})", escaped(each.about)) for each in library]
    parts = [MARK, INTRODUCTION, markdown_table(("name", "about"), index), OWN, _quantities(), MODELS]
    parts += [_parameters(library), *(part for each in library for part in _section(each))]
    return {"diseases.md": "\n\n".join(parts) + "\n"}
