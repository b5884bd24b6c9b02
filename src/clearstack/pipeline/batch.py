"""One recipe over many files."""

import hashlib
import json
import math
import os
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from threading import Event, Lock
from typing import Any, Literal

from clearstack.compute.select import select_device
from clearstack.io.atomic import write_text
from clearstack.io.reading import format_of, read
from clearstack.io.scaling import OutputType, check_encoding
from clearstack.io.tables import write_csv
from clearstack.io.writing import writer_for
from clearstack.model.errors import ComputeError, InputError, MissingValuesError, StoppedError
from clearstack.model.progress import Listener
from clearstack.pipeline import graph
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.run import run
from clearstack.quality.metrics import flux_ratio

SUMMARY = "clearstack-summary.csv"
_LEDGER = ".clearstack-batch.json"
_MARK = "_deconvolved"


@dataclass(frozen=True)
class BatchItem:
    """One scene of one file, and a row of the summary."""

    input: str
    scene: int = 0
    output: str = ""
    #: "skipped" was done by an earlier run of the same batch, and "pending" has not been reached.
    status: Literal["done", "skipped", "failed", "pending"] = "pending"
    message: str = ""
    channels: str = ""
    settings: str = ""
    stopped: str = ""
    seconds: float | None = None
    fit: float | None = None
    flux_ratio: float | None = None
    warnings: str = ""
    #: Of a 16-bit result: intensity = stored × scale + offset.
    scale: float | None = None
    offset: float | None = None
    #: The values that a failed file lacked, as in `MissingValuesError`.
    missing: tuple[str, ...] = ()


_COLUMNS = [column.name for column in fields(BatchItem) if column.name != "missing"]


def images_in(inputs: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files themselves, and the images directly inside each folder, less Clearstack's own results."""
    found: list[Path] = []
    for path in (Path(each).expanduser().absolute() for each in inputs):
        if path.is_dir() and not format_of(path):
            inside = [each for each in sorted(path.iterdir()) if format_of(each) and not each.name.startswith(".")]
            found += [each for each in inside if each.suffix.lower() != ".ids" and f"{_MARK}." not in each.name]
        else:
            found.append(path)
    return list(dict.fromkeys(found))


def run_batch(
    inputs: Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    recipe: Recipe,
    *,
    suffix: str = ".ome.tif",
    scene: int | None = None,
    overwrite: bool = False,
    dtype: OutputType = "float32",
    scale: float | None = None,
    device: str = "auto",
    memory: float | str | None = None,
    scheduler: Any = None,
    on_update: Listener | None = None,
    on_items: Callable[[list[BatchItem]], object] | None = None,
    cancel: Event | None = None,
) -> list[BatchItem]:
    """Restore every scene (or one `scene`) of the files and folders into `folder`, and write a summary there.

    A file that fails does not stop the others. Running the same batch again skips what it has done.
    `on_items` gets all rows at the start and after each file; the other arguments are those of `run`.
    """
    folder, stop, lock = Path(folder).expanduser().absolute(), cancel or Event(), Lock()
    paths = images_in([inputs] if isinstance(inputs, str | os.PathLike) else inputs)
    if not paths:
        raise InputError("There are no images to restore. Give image files, or a folder that holds some.")
    writer_for(Path("result" + suffix))
    check_encoding(dtype, scale)
    encoding = {"dtype": dtype, "scale": scale} if dtype != "float32" else {}
    if scheduler is None:
        select_device(device)
    items = _items(paths, folder, suffix, scene)
    ledger = _read_ledger(folder)
    waiting = deque(at for at, item in enumerate(items) if item.status == "pending")

    def publish() -> None:
        rows = [[getattr(item, column) for column in _COLUMNS] for item in items]
        write_csv(folder / SUMMARY, _COLUMNS, rows, overwrite=True)
        write_text(folder / _LEDGER, json.dumps(ledger), overwrite=True)
        if on_items:
            on_items(list(items))

    def process(client: Any) -> None:
        # dask runs independent tasks in any order, so each takes whichever file is next.
        at = waiting.popleft()
        item = items[at]
        name, stamp = Path(item.output).name, _stamp(item, recipe, encoding)
        earlier = ledger.get(name, {})
        if not overwrite and earlier.get("stamp") == stamp and Path(item.output).exists():
            item = replace(item, **earlier["figures"], status="skipped", message="Done by an earlier run.")
        elif not stop.is_set():
            options = {"device": device, "memory": memory, "scheduler": client, "on_update": on_update, "cancel": stop}
            item, figures = _restore(item, recipe, overwrite=overwrite, **encoding, **options)
            earlier = {"stamp": stamp, "figures": figures} if figures else earlier
        with lock:
            items[at], ledger[name] = item, earlier
            publish()

    publish()
    with graph.connected(scheduler) as client:
        graph.on_threads([partial(process, client) for _ in waiting], graph.worker_count(client))
    return items


def _items(paths: list[Path], folder: Path, suffix: str, scene: int | None) -> list[BatchItem]:
    stems = [path.stem.removesuffix(".ome") for path in paths]
    repeated = Counter(stem.lower() for stem in stems)
    items = []
    for path, stem in zip(paths, stems, strict=True):
        if repeated[stem.lower()] > 1:
            stem += "_" + hashlib.sha256(os.fsencode(path)).hexdigest()[:6]
        try:
            count = len(read(path, lazy=True).scenes) or 1
        except InputError as error:
            items.append(BatchItem(str(path), status="failed", message=str(error)))
            continue
        for at in range(count) if scene is None else [scene]:
            items.append(BatchItem(str(path), at, str(folder / f"{stem}{f'_scene{at}' * (count > 1)}{_MARK}{suffix}")))
    return items


def _restore(item: BatchItem, recipe: Recipe, **options: Any) -> tuple[BatchItem, dict[str, Any] | None]:
    try:
        stack = read(item.input, item.scene, recipe.axes)
        result = run(stack, recipe, output=item.output, **options)
        if result.cancelled:
            return item, None
        flux = flux_ratio(result.image, stack.data)
    except StoppedError:
        return item, None
    except (InputError, ComputeError) as error:
        missing = error.names if isinstance(error, MissingValuesError) else ()
        return replace(item, status="failed", message=str(error), missing=missing), None
    # Whatever one file does, the others still get their turn.
    except Exception as error:
        return replace(item, status="failed", message=f"{type(error).__name__}: {error}"), None
    records = result.recipe.record
    figures = {
        "channels": "; ".join(stack.channel_names),
        "settings": "; ".join(each.method.describe() if each.method else "passed through" for each in records),
        "stopped": " ".join(dict.fromkeys(each.stopped for each in records)).strip(),
        "seconds": round(result.seconds, 2),
        "fit": result.history[-1].fit if result.history else None,
        "flux_ratio": round(flux, 4) if math.isfinite(flux) else None,
        "warnings": " ".join(result.warnings),
        "scale": result.scaling and result.scaling.scale,
        "offset": result.scaling and result.scaling.offset,
    }
    return replace(item, status="done", **figures), figures  # type: ignore[arg-type]


def _stamp(item: BatchItem, recipe: Recipe, encoding: dict[str, Any]) -> str:
    """Changes when the input, the PSF or the recipe does, so that a stale result never passes for done."""
    files = [Path(path) for path in (item.input, *recipe.psf_files) if path and Path(path).exists()]
    states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    asked = recipe.replace(record=(), software=None).to_json()
    return hashlib.sha256(json.dumps([states, item.scene, asked, *encoding.values()]).encode()).hexdigest()


def _read_ledger(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _LEDGER).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
