"""Numbers as they are typed and shown."""

import re
from typing import Any

from clearstack.model.errors import InputError


def parse_numbers(text: str, label: str, several: bool) -> tuple[float, ...]:
    """A decimal comma is understood where it cannot be a separator: alone, or between values that spaces part."""
    if not several or (re.search(r"\d,\d", text) and re.search(r"[\s;]", text.strip()) and "." not in text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    try:
        values = tuple(float(part) for part in re.split(r"[\s,;×x]+", text.strip(" ,")))
    except ValueError:
        values = ()
    if not values or (len(values) > 1 and not several):
        raise InputError(f"{label} cannot be {text!r}. Type a number, such as 0.5.")
    return values


def format_numbers(value: Any) -> str:
    return (
        "" if value is None else ", ".join(f"{each:.7g}" for each in (value if isinstance(value, tuple) else [value]))
    )
