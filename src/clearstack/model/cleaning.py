"""Which faults of cameras and lamps are looked for before an image is restored."""

from typing import Self

from clearstack.model.settings import Settings, setting


class Cleaning(Settings):
    """A switch for each fault. One that is on does nothing unless the fault is found, and then the result says so.

    Examples
    --------
    >>> Cleaning(flicker=False).hot_pixels
    True
    """

    hot_pixels: bool = setting(
        True, "Hot pixels", "Leave out camera pixels that read too much in every plane.", advanced=True
    )
    flicker: bool = setting(
        True, "Flicker and bleaching", "Bring the planes of a stack to the same exposure.", advanced=True
    )
    offset: bool = setting(
        True, "Camera offset", "Find the pixel value without light, and restore only the light above it.", advanced=True
    )
    clipping: bool = setting(
        True, "Clipping", "Find the level at which the detector saturates, and do not believe it.", advanced=True
    )
    blanks: bool = setting(
        True,
        "Zero-filled regions",
        "Leave out what was never recorded, such as a missing tile or a deskew wedge.",
        advanced=True,
    )

    @classmethod
    def off(cls) -> Self:
        """Take the pixels as they are."""
        return cls(**dict.fromkeys(cls.model_fields, False))
