"""From the facts that files give, in their own words and units, to optics and micrometres."""

import math
import re
from collections.abc import Mapping
from typing import Any

from clearstack.model.errors import InputError
from clearstack.model.optics import Optics

_MICROMETRES = {
    "pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3, "nanometre": 1e-3,
    "um": 1.0, "µm": 1.0, "μm": 1.0, "micron": 1.0, "micrometer": 1.0, "micrometre": 1.0,
    "mm": 1e3, "millimeter": 1e3, "millimetre": 1e3, "cm": 1e4, "centimeter": 1e4, "centimetre": 1e4,
    "m": 1e6, "meter": 1e6, "metre": 1e6, "in": 25400.0, "inch": 25400.0,
}  # fmt: skip
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "millisecond": 1e-3, "min": 60.0, "minute": 60.0,
            "h": 3600.0, "hour": 3600.0}  # fmt: skip
_MODALITIES = {
    "transmitted": r"transmi|bright.?field|\bdic\b|phase.?contrast|^phase$|dark.?field|hoffman"
    r"|^(bf|tl|td\d?|t.?pmt(-t\d)?)$",
    "two-photon": r"(multi|two|2).?photon",
    "spinning-disk": r"spinning|nipkow",
    "light-sheet": r"light.?sheet|\bspim\b",
    "confocal": r"confocal|laser.?scan|^lsm$",
    "widefield": r"wide.?field",
}
# "63x/1.4", "100X/1.35", "40X NA:0.75", "60x 1.42 NA".
_APERTURE_IN_NAME = (r"\d\s*x?\s*/\s*([01][.,]\d+)", r"\bN\.?A\.?\s*[:=]?\s*([01][.,]\d+)", r"\dx\s+([01][.,]\d+)")


def number(value: Any) -> float | None:
    """A positive, finite number, or None. Files write 0, -1 and empty text for "unknown"."""
    try:
        parsed = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return None
    return parsed if 0 < parsed < math.inf else None


def micrometres(value: Any, unit: str | None) -> float | None:
    """A length in micrometres, or None for an unknown unit."""
    name = (unit or "").strip().lower().replace("\\u00b5", "µ").replace("\\u03bc", "µ").replace("âµ", "µ")
    factor = _MICROMETRES.get(name) or _MICROMETRES.get(name.removesuffix("s"))
    length = number(value)
    return length * factor if length and factor else None


def seconds(value: Any, unit: str | None) -> float | None:
    duration, factor = number(value), _SECONDS.get((unit or "s").strip().lower())
    return duration * factor if duration and factor else None


def calibration(x: float | None, y: float | None, z: float | None) -> dict[str, float | None]:
    """Steps by axis without the placeholders: a pixel of exactly 1 µm, or one of a screen's or printer's.

    A Z step of exactly 1 µm is common, and is believed beside a real pixel size.
    """
    if not x or not y or x == y == 1 or x > 1000:
        return {}
    if any(math.isclose(25400 / x, dpi, rel_tol=1e-3) for dpi in (72, 96, 100, 150, 200, 300, 600)):
        return {}
    return {"X": x, "Y": y, "Z": z}


def modality_named(text: str) -> str | None:
    return next((name for name, words in _MODALITIES.items() if re.search(words, text.strip(), re.I)), None)


def channel_optics(facts: Mapping[str, Any], notes: list[str]) -> Optics:
    """Optics from a channel's facts. A value that cannot be right is left out, with a note.

    The facts are `na`, `immersion_index`, `sample_index`, `emission` and `excitation` (nm), `pinhole` (Airy
    units) or `pinhole_radius` (µm in the specimen), and the texts `name`, `mode` and `objective`.
    A file that Clearstack wrote gives `optics` whole.
    """
    if "optics" in facts:
        return Optics(**facts["optics"])
    values: dict[str, Any] = {
        name: number(facts.get(name))
        for name in ("na", "immersion_index", "sample_index", "emission", "excitation", "pinhole")
    }
    if values["na"] == 1 and values["immersion_index"] in (1, None) and not facts.get("objective"):
        values["na"] = values["immersion_index"] = values["sample_index"] = None
    for pattern in _APERTURE_IN_NAME:
        if not values["na"] and (found := re.search(pattern, str(facts.get("objective") or ""), re.I)):
            values["na"] = number(found[1])
    if values["emission"] == values["excitation"] == 500:
        values["emission"] = values["excitation"] = None
    if values["na"] and values["emission"] and (radius := number(facts.get("pinhole_radius"))):
        values["pinhole"] = round(radius / (0.61 * values["emission"] / 1000 / values["na"]), 3)
    # Acquisition software often flags a DIC channel as fluorescence; its name and lack of a wavelength tell.
    by_name = not values["emission"] and modality_named(str(facts.get("name") or "")) == "transmitted"
    values["modality"] = "transmitted" if by_name else modality_named(str(facts.get("mode") or ""))
    optics = Optics()
    for name, value in values.items():
        if value is not None:
            try:
                optics = optics.replace(**{name: float(f"{value:.7g}") if isinstance(value, float) else value})
            except InputError as error:
                notes.append(f"The file's {name.replace('_', ' ')} was ignored. {error}")
    return optics
