"""Sizes in bytes, as users write and read them."""

import re

from clearstack.model.errors import InputError


def parse_bytes(size: float | str) -> int:
    """A number of bytes, or text such as "2GB" or "512 MiB"."""
    found = re.fullmatch(r"\s*([\d.]+(?:e\+?\d+)?)\s*(?:([kmgt])(i)?)?b?\s*", str(size).lower())
    try:
        count = float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ") if found else 0
    except ValueError:
        count = 0
    if not 1 <= count < 2**80:
        raise InputError(f"The memory budget {size!r} is not a size. Give bytes, or text such as 2GB.")
    return int(count)


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
