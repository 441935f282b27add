"""From the page's text and controls to a model or a disease, and from a model to the page's sliders."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath

import tomli_w

import epiloop
from epiloop import files
from epiloop.errors import collecting, warn
from epiloop.model.checks import uses_contact
from epiloop.model.definition import POLICY, POPULATION, Model
from epiloop.model.diseases.disease import Disease
from epiloop.model.expressions.tree import Number
from epiloop.model.labels import labels_of
from epiloop.model.loading.overrides import setting
from epiloop.model.sections.policy import is_restriction
from epiloop.model.toml.document import CATALOG, DISEASES
from epiloop.web.messages import MODEL_FILE, PagePolicy, Subject

_RULE_FILE = "the policy"
# All that a request may read besides what it sent.
LIBRARY = {str(path): path.read_bytes() for path in (*CATALOG.glob("*.toml"), *DISEASES.rglob("*.toml"))}
# A catalog model finds its data beside it, and so must its text on the page.
_CATALOG = LIBRARY | {
    name: path.read_bytes() for path in CATALOG.glob("*.csv") for name in (str(path), path.name)
}
# Where a slider ends, for the settings of a policy whose own value gives no scale.
_REACH = {
    **dict.fromkeys(("delay", "average", "review", "lag", "hold"), 28.0),
    **dict.fromkeys(("seen", "noise"), 1.0),
    "spread": 14.0,
    "at": 180.0,
}


def model_of(text: str, rule: PagePolicy | None = None) -> Model:
    model, warnings = _load(text, rule)
    for message in warnings:
        warn(message)
    return model


@functools.lru_cache(maxsize=32)
def _load(text: str, rule: PagePolicy | None) -> tuple[Model, list[str]]:
    """A model keeps its machine code, so a slider's next move compiles nothing."""
    readable = _CATALOG | {MODEL_FILE: text.encode()}
    if rule:
        tables = _tables(rule, _load(text, None)[0].time_unit.days)
        readable[_RULE_FILE] = tomli_w.dumps({"extends": MODEL_FILE, **tables}).encode()
    with files.confined(readable), collecting() as warnings:
        return epiloop.load(_RULE_FILE if rule else MODEL_FILE), warnings


def disease_of(subject: Subject) -> Disease | None:
    if subject.disease_file is None:
        return epiloop.diseases(subject.disease) if subject.disease else None
    # A file that states no name takes its own. With the extension, that cannot be a name of the library.
    name = f"{PurePath(subject.disease_file.name).stem}.toml"
    with files.confined({name: subject.disease_file.text.encode()} | LIBRARY):
        return epiloop.diseases(name)


def _tables(rule: PagePolicy, days_a_unit: float) -> dict[str, object]:
    def of_limit(share: float) -> float:
        return float(f"{share * rule.limit:.12g}")

    watch = f"sum({' + '.join(rule.watch)}) / sum(N)"
    settings = {
        "smooth": {"ceiling": rule.limit},
        "threshold": {"on": of_limit(0.7), "off": of_limit(0.35), "level": 0.8},
        "pid": {"target": of_limit(0.5), "kp": 1, "ki": 0.02 * days_a_unit},
    }[rule.kind]
    return {
        "policy": {"kind": rule.kind, "watch": watch, **settings},
        "goal": {"always": [f"{watch} <= {rule.limit!r}"]},
    }


@dataclass(frozen=True)
class Slider:
    """`value` is text, and there is no track, for what is not one number. Any value in range may be typed."""

    name: str
    label: str
    section: str
    about: str
    value: float | str
    track: tuple[float, float, float] | None = None


def sliders(model: Model) -> Iterator[Slider]:
    described = epiloop.show(model)
    driven = {name for policy in model.policies for name in policy.driven}
    labels = labels_of(model)
    has_contact = uses_contact(model)
    for name, row in zip(model.parameters, described.parameters, strict=True):
        if not (is_restriction(name) and (name in driven or not has_contact)):
            section = "policy" if name.startswith(POLICY) else "parameters"
            yield _slider(model, name, section, row.about, row.value)
    if described.population is not None:
        yield _slider(model, POPULATION, "start", "people in all", described.population)
    for name, value in described.initial.items():
        yield _slider(model, name, "start", f"{labels.get(name, f'in {name}')}, on day 0", value)


def _slider(model: Model, name: str, section: str, about: str, shown: float | str) -> Slider:
    stated = setting(model, name)
    label = name.removeprefix(POLICY)
    if not isinstance(stated.value, Number):
        return Slider(name, label, section, about, str(shown).removeprefix(POLICY))
    value = stated.value.value
    (least, most) = stated.range
    usual = _REACH.get(name.rpartition(".")[2]) if section == "policy" else None
    reach = max(usual, abs(value)) if usual else 3 * abs(value) or 1.0
    low = max(least, -reach if value < 0 else 0.0)
    high = min(most, max(reach, least + reach))
    step = 10.0 ** math.floor(math.log10(max(high - low, 1e-300) / 25))
    if section == "start" and value >= 1 and value.is_integer():
        step = max(step, 1.0)
    # The ends fall on steps, so that the values between are round. No one means a population of nobody.
    first = max(math.ceil(low / step), int(name == POPULATION or low > 0))
    ends = (float(f"{count * step:.12g}") for count in (first, math.floor(high / step + 1e-9)))
    return Slider(name, label, section, about, value, (next(ends), next(ends), step))
