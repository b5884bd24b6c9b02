"""JSON documents that carry the version of their format, and that people may have edited."""

import json
import re
from typing import Any

from clearstack.model.errors import InputError


def parse_versioned(text: str | bytes, kind: str, newest: int) -> tuple[dict[str, Any], int]:
    """The values of a `kind` of document, and its version. Bytes may be UTF-8, 16 or 32, with or without a mark."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [key for key, _ in pairs]
        if len(set(keys)) < len(keys):
            raise InputError(f"The {kind} gives {max(keys, key=keys.count)!r} twice. Keep one.")
        return dict(pairs)

    try:
        values = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text, object_pairs_hook=unique)
    except UnicodeDecodeError as error:
        raise InputError(f"The {kind} is not Unicode text (at byte {error.start}). Save it as UTF-8.") from None
    except json.JSONDecodeError as error:
        raise InputError(f"The {kind} is not valid JSON: {error}. Correct it, or save it again.") from None
    except RecursionError:
        raise InputError(f"The {kind} is nested too deeply to be one. Save it again.") from None
    # Editors and other languages' JSON writers turn 1 into 1.0 or "1".
    stated = str(values.pop("version", "")) if isinstance(values, dict) else ""
    version = int(whole[1]) if (whole := re.fullmatch(r"\s*(\d{1,9})(\.0*)?\s*", stated)) else 0
    if version < 1:
        raise InputError(f'This is not a Clearstack {kind}: it needs a whole "version", such as {newest}.')
    if version > newest:
        raise InputError(
            f"The {kind} has version {version}, and this Clearstack reads up to {newest}. Upgrade Clearstack."
        )
    return values, version
