"""The microscope's optics for one channel."""

import re
from typing import Any, Literal, Self, get_args

from pydantic import field_validator, model_validator

from clearstack.model.errors import MissingValuesError
from clearstack.model.settings import Settings, setting
from clearstack.model.units import parse_index

Modality = Literal["widefield", "confocal", "spinning-disk", "two-photon", "light-sheet", "transmitted"]
PSFModel = Literal["gibson-lanni", "born-wolf", "vectorial", "gaussian"]

REQUIRED = ("na", "emission", "immersion_index")
# Common fluorophores are excited 5 to 8% below their emission, and by two photons near 1.75 times it.
_EXCITATION_RATIO = {"confocal": 0.94, "spinning-disk": 0.94, "light-sheet": 0.94, "two-photon": 1.75}


class Optics(Settings):
    """What shapes a channel's PSF. A value that is not known is None.

    Examples
    --------
    >>> Optics(na=1.3, emission=520, immersion_index=1.515, modality="widefield").missing
    ()
    """

    na: float | None = setting(None, "NA", "Numerical aperture of the objective.", ge=0.01, le=1.7)
    emission: float | None = setting(None, "Emission", "Emission wavelength.", unit="nm", ge=200, le=2500)
    immersion_index: float | None = setting(
        None,
        "Immersion index",
        "Refractive index of the immersion, or its name: oil, water, glycerol, silicone, air.",
        ge=1,
        le=2,
    )
    modality: Modality | None = setting(
        None, "Modality", "Kind of microscope. Transmitted light (DIC, bright field) is passed through."
    )
    excitation: float | None = setting(
        None,
        "Excitation",
        "Excitation wavelength. Widefield does not use it.",
        unit="nm",
        ge=200,
        le=2500,
        advanced=True,
    )
    pinhole: float | None = setting(
        None,
        "Pinhole",
        "Pinhole diameter of a confocal or spinning disk, in Airy units.",
        unit="AU",
        ge=0.01,
        le=100,
        advanced=True,
    )
    pinhole_spacing: float | None = setting(
        None,
        "Pinhole spacing",
        "Distance between a spinning disk's pinholes, as seen in the specimen.",
        unit="µm",
        ge=0.1,
        le=100,
        advanced=True,
    )
    sheet_thickness: float | None = setting(
        None,
        "Sheet thickness",
        "Full width at half maximum of the light sheet.",
        unit="µm",
        ge=0.1,
        le=1000,
        advanced=True,
    )
    model: PSFModel = setting(
        "gibson-lanni",
        "PSF model",
        "Gibson-Lanni is scalar diffraction with index mismatch, Born-Wolf the same without mismatch. "
        "Vectorial adds polarisation, which matters at high NA. Gaussian has no rings and no cone.",
        advanced=True,
    )
    sample_index: float | None = setting(
        None,
        "Sample index",
        "Refractive index of the mounting medium, or its name. Unset, it matches the immersion.",
        ge=1,
        le=2,
        advanced=True,
    )
    depth: float = setting(
        0.0, "Depth", "Distance of the specimen from the coverslip.", unit="µm", ge=0, le=5000, advanced=True
    )
    design_immersion_index: float | None = setting(
        None,
        "Design immersion",
        "Immersion index that the objective is made for. Unset, the one in use.",
        ge=1,
        le=2,
        advanced=True,
    )
    working_distance: float = setting(
        150.0, "Working distance", "Design thickness of the immersion layer.", unit="µm", ge=0, le=50000, advanced=True
    )
    coverslip_thickness: float = setting(
        170.0, "Coverslip", "Thickness of the coverslip in use.", unit="µm", ge=0, le=2000, advanced=True
    )
    design_coverslip_thickness: float = setting(
        170.0,
        "Design coverslip",
        "Coverslip thickness that the objective is corrected for.",
        unit="µm",
        ge=0,
        le=2000,
        advanced=True,
    )
    coverslip_index: float = setting(
        1.515, "Coverslip index", "Refractive index of the coverslip in use.", ge=1, le=2, advanced=True
    )
    design_coverslip_index: float = setting(
        1.515,
        "Design coverslip index",
        "Coverslip index that the objective is corrected for.",
        ge=1,
        le=2,
        advanced=True,
    )
    spherical: float = setting(
        0.0,
        "Spherical aberration",
        "Further fourth-order phase at the rim of the pupil.",
        unit="rad",
        ge=-200,
        le=200,
        advanced=True,
    )

    @field_validator("emission", "excitation", mode="before")
    @classmethod
    def _in_nanometres(cls, value: Any) -> Any:
        if isinstance(value, int | float) and 0 < value < 3:
            raise ValueError(
                f"A wavelength of {value:g} looks like micrometres or metres. Give it in nanometres, such as 520."
            )
        return value

    @field_validator("immersion_index", "sample_index", "design_immersion_index", mode="before")
    @classmethod
    def _medium_by_name(cls, value: Any) -> Any:
        return parse_index(value) if isinstance(value, str) else value

    @field_validator("modality", "model", mode="before")
    @classmethod
    def _however_spelled(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        names = {name.replace("-", ""): name for name in (*get_args(Modality), *get_args(PSFModel))}
        return names.get(re.sub(r"[\s_-]", "", value.lower()), value)

    @model_validator(mode="after")
    def _aperture_fits_the_medium(self) -> Self:
        if self.na and self.immersion_index and self.na > self.immersion_index:
            raise ValueError(
                f"An NA of {self.na:g} is above the immersion index of {self.immersion_index:g}, which no "
                "objective can reach. Check the NA, or the immersion (air 1.0, water 1.33, oil 1.515)."
            )
        return self

    @property
    def missing(self) -> tuple[str, ...]:
        """The fields without which there is no PSF."""
        return tuple(name for name in REQUIRED if getattr(self, name) is None)

    def given(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        return self.model_dump(exclude_defaults=True)

    def assumed(self) -> dict[str, Any]:
        """Typical values for the unknown fields that matter less. Whoever uses them says so."""
        typical: dict[str, Any] = {"modality": "widefield"}
        if self.emission and self.modality in _EXCITATION_RATIO:
            typical["excitation"] = float(min(max(round(self.emission * _EXCITATION_RATIO[self.modality]), 200), 2500))
        if self.modality in ("confocal", "spinning-disk"):
            typical["pinhole"] = 1.0
        if self.modality == "spinning-disk":
            typical["pinhole_spacing"] = 2.5
        if self.modality == "light-sheet":
            typical["sheet_thickness"] = 3.0
        return {name: value for name, value in typical.items() if getattr(self, name) is None}

    def completed(self) -> Self:
        """These optics with the assumed values filled in. Raises if a required one is missing."""
        if self.missing:
            raise MissingValuesError(
                f"The optics lack {', '.join(self.missing)}. Give the missing values, or a measured PSF.", self.missing
            )
        return self.replace(**self.assumed())
