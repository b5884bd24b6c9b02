"""Numbers as they are typed and shown."""

import re
from typing import Any

from clearstack.model.errors import InputError
from clearstack.model.settings import Parameter
from clearstack.model.units import LENGTH_UNITS, medium_name, parse_index, parse_length

#: The settings that take a medium's name as well as its refractive index.
MEDIUM_FIELDS = ("immersion_index", "sample_index", "design_immersion_index")


def parse_numbers(text: str, label: str, several: bool) -> tuple[float, ...]:
    """A decimal comma is understood where it cannot be a separator: alone, or between values that spaces part."""
    if not several or (re.search(r"\d,\d", text) and re.search(r"[\s;]", text.strip()) and "." not in text):
        text = _with_points(text)
    try:
        values = tuple(float(part) for part in re.split(r"[\s,;×x]+", text.strip(" ,")))
    except ValueError:
        values = ()
    if not values or (len(values) > 1 and not several):
        raise InputError(f"{label} cannot be {text!r}. Type a number, such as 0.5.")
    return values


def parse_size(text: str, label: str, unit: str = "µm") -> float:
    """A length in `unit`, typed bare or with a unit of its own."""
    try:
        return parse_length(_with_points(text), unit)
    except InputError:
        raise InputError(f"{label} cannot be {text!r}. Type a number in {unit}, or with its unit: 65 nm.") from None


def parse_value(parameter: Parameter, raw: Any) -> Any:
    """A setting's value for what its editor holds."""
    if isinstance(raw, str) and not raw.strip():
        return None if parameter.optional else parameter.default
    if parameter.kind in (bool, str):
        return raw
    if parameter.name in MEDIUM_FIELDS:
        return parse_index(_with_points(raw))
    if parameter.unit in LENGTH_UNITS and not parameter.per_axis:
        return parse_size(raw, parameter.label, parameter.unit)
    values = parse_numbers(raw, parameter.label, parameter.per_axis)
    return values if len(values) > 1 else values[0]


def format_numbers(value: Any, exact: bool = False) -> str:
    """`exact` keeps every digit, for text that is read back in the value's place."""
    numbers = () if value is None else value if isinstance(value, tuple) else (value,)
    return ", ".join(repr(float(each)).removesuffix(".0") if exact else f"{each:.7g}" for each in numbers)


def format_value(parameter: Parameter, value: Any, exact: bool = False) -> Any:
    """What a setting's editor holds for a value."""
    if parameter.kind in (bool, str):
        return "" if value is None else value
    return (parameter.name in MEDIUM_FIELDS and medium_name(value)) or format_numbers(value, exact)


def _with_points(text: str) -> str:
    return re.sub(r"(?<=\d),(?=\d)", ".", text)
