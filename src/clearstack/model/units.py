"""Lengths and media as people type them, and voxel sizes that were probably typed in the wrong unit."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from clearstack.model.errors import InputError

if TYPE_CHECKING:
    from clearstack.model.optics import Optics

#: Refractive indices of the immersion and mounting media that can be given by name.
MEDIA = {"oil": 1.515, "water": 1.333, "glycerol": 1.47, "silicone": 1.406, "air": 1.0}
_OTHER_NAMES = {"dry": "air", "glycerin": "glycerol", "glycerine": "glycerol", "silicone oil": "silicone"}
# Powers of ten. Case folding turns the micro sign into the Greek letter.
_UNITS = {r"nm|nanomet(er|re)s?": -9, r"[uμ]m|μ|microns?|micromet(er|re)s?": -6, r"mm|millimet(er|re)s?": -3}
LENGTH_UNITS = ("nm", "µm", "mm")


def parse_index(medium: str | float) -> float:
    """The refractive index of a medium that is given by its name in `MEDIA`, or by number."""
    name = " ".join(str(medium).lower().split())
    try:
        return MEDIA.get(_OTHER_NAMES.get(name, name)) or float(name)
    except ValueError:
        raise InputError(
            f"There is no medium {medium!r}. Give {', '.join(MEDIA)}, or a refractive index such as 1.45."
        ) from None


def medium_name(index: float | None) -> str | None:
    """The name in `MEDIA` that stands for exactly this refractive index, if there is one."""
    return next((name for name, known in MEDIA.items() if known == index), None)


def parse_length(length: str | float, unit: str = "µm") -> float:
    """A length in `unit`, which is also what a bare number is taken to have.

    Examples
    --------
    >>> parse_length("65 nm"), parse_length("0.2"), parse_length("0.52um", "nm")
    (0.065, 0.2, 520.0)
    """
    found = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+))(?:e([-+]?\d{1,3}))?\s*([^\W\d]*)\s*", str(length).casefold())
    own, wanted = found and _power(found[3] or unit), _power(unit)
    if found and own and wanted:
        # Moving the decimal point in the text keeps 65 nm at exactly 0.065 µm.
        value = float(f"{found[1]}e{int(found[2] or 0) + own - wanted}")
        if math.isfinite(value):
            return value
    raise InputError(
        f"{length!r} is not a length. Give a number with a decimal point, in {unit} or followed by "
        f"its unit ({', '.join(LENGTH_UNITS)}), such as 65 nm."
    )


def _power(unit: str) -> int | None:
    return next((power for words, power in _UNITS.items() if re.fullmatch(words, unit.casefold())), None)


def spacing_doubt(spacing: Sequence[float] | None, optics: "Optics | Iterable[Optics]" = ()) -> str | None:
    """A question to put before a run, if no microscope with these optics (of one channel or all) has such voxels.

    It catches the wrong unit and the wrong order. Sampling that is only coarse gets a warning from the run.

    Examples
    --------
    >>> from clearstack import Optics
    >>> spacing_doubt((0.2, 0.065, 0.065), Optics(na=1.4)) is None
    True
    >>> spacing_doubt((65, 65), Optics(na=1.4))
    'A pixel of 65 µm is implausible at NA 1.4, which resolves about 0.19 µm. Did you mean 65 nm?'
    """
    from clearstack.model.optics import Optics

    lenses = [each for each in ([optics] if isinstance(optics, Optics) else optics) if each.na]
    if not spacing or not lenses:
        return None
    na, wavelength = lenses[0].na or 1.0, (lenses[0].emission or 520) / 1000
    index = lenses[0].immersion_index or (MEDIA["oil"] if na > 1 else 1.0)
    lateral, axial = wavelength / (2 * na), 2 * wavelength * index / na**2
    steps = [("pixel", step, lateral, 25) for step in spacing[-2:]] + [("Z step", z, axial, 50) for z in spacing[:-2]]
    for name, step, resolved, most in steps:
        plausible = resolved / 1000, resolved * most
        if not plausible[0] <= step <= plausible[1]:
            nanometres = step > 10 and plausible[0] <= step / 1000 <= plausible[1]
            return (
                f"A {name} of {step:g} µm is implausible at NA {na:g}, which resolves about {resolved:.2g} µm"
                f"{' along Z' * (name != 'pixel')}. "
                + (f"Did you mean {step:g} nm?" if nanometres else "Is it the size in the specimen, in µm?")
            )
    if len(spacing) == 3 and spacing[0] == spacing[1] < spacing[2] / 1.5:
        return (
            f"A voxel of Z {spacing[0]:g}, Y {spacing[1]:g} and X {spacing[2]:g} µm is longest along X. "
            f"Did you mean a Z step of {spacing[2]:g} µm?"
        )
    return None
