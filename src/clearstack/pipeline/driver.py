"""The one loop. It owns history, cancellation, the device's failures and the check for non-finite values."""

import math
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from threading import Event
from typing import Any

import numpy as np

from clearstack.compute.device import Device
from clearstack.compute.select import select_device
from clearstack.methods.base import Method
from clearstack.methods.masking import Masked, marked, saturation_level
from clearstack.model.arrays import Array, DeviceArray, LazyArray, Spacing
from clearstack.model.errors import ComputeError, DeviceError, InputError, StoppedError
from clearstack.model.findings import Findings
from clearstack.model.progress import Listener, Record, Update
from clearstack.solving.problem import Problem, Step


@dataclass(frozen=True)
class Job:
    """One 2-D or 3-D image, and how to restore it. The PSF has been through `prepare_psf`."""

    image: LazyArray
    psf: Array | None
    method: Method
    spacing: Spacing | None = None
    #: The saturation level; None finds it in the image.
    ceiling: float | None = None
    device: str = "auto"
    #: Choose the settings, and make no image.
    tune_only: bool = False


@dataclass
class Outcome:
    """What a job gave. `image` is None only for a job that was to tune and no more."""

    image: Array | None
    psf: Array | None
    #: The method with every choice made.
    chosen: Method
    findings: Findings
    device: str
    masked: Masked = field(default_factory=Masked)
    history: list[Record] = field(default_factory=list)
    cancelled: bool = False


def solve(job: Job, on_update: Listener | None = None, cancel: Event | None = None) -> Outcome:
    """Tune and run a method. Once `cancel` is set, the current estimate is the outcome.

    `StoppedError` is raised if there is no estimate of the whole image yet. Where the device was left to
    "auto" and the GPU fails, the job starts again on the CPU and says so.
    """
    if job.psf is None and job.method.psf_use == "required":
        raise InputError(f"{job.method.title} needs a PSF. Give one, or the optics, or use a blind method.")
    try:
        return _on_device(job, select_device(job.device), on_update, cancel)
    except DeviceError as error:
        if job.device != "auto":
            raise
        cause = error.__cause__ or error
        failure = f"The GPU failed ({type(cause).__name__}: {cause}), so the run was repeated on the CPU."
    outcome = _on_device(job, select_device("cpu"), on_update, cancel)
    outcome.findings.warn(failure)
    return outcome


def _on_device(job: Job, device: Device, on_update: Listener | None, cancel: Event | None) -> Outcome:
    try:
        with device.session():
            try:
                return _Run(job, device, on_update, cancel or Event()).run()
            except BaseException as error:
                # The traceback would keep the run's arrays alive past the release of the device's memory.
                traceback.clear_frames(error.__traceback__)
                raise
    except MemoryError as error:
        raise ComputeError(f"Memory ran out ({error}). Give a smaller memory budget, to work in tiles.") from error


class _Run:
    def __init__(self, job: Job, device: Device, on_update: Listener | None, cancel: Event) -> None:
        self._started = time.perf_counter()
        self._job, self._device, self._on_update, self._cancel = job, device, on_update, cancel
        pixels = np.asarray(job.image)
        ceiling = saturation_level(pixels) if job.ceiling is None else job.ceiling
        image, masked = marked(pixels, ceiling)
        self._problem = Problem(image, job.psf, job.spacing, device, ceiling)
        self._outcome = Outcome(None, job.psf, job.method, self._problem.findings, device.description, masked)

    def run(self) -> Outcome:
        outcome = self._outcome
        if self._outcome.masked.non_finite == self._problem.image.size:
            # Nothing was seen, as in an empty tile of a mosaic, so nothing is known.
            outcome.image = np.full(self._job.method.output_shape(self._problem.image.shape), np.nan, np.float32)
            return outcome
        self._follow(self._job.method.tune(self._problem), tuning=True)
        if not (self._job.tune_only or outcome.cancelled):
            self._follow(outcome.chosen.steps(self._problem), tuning=False)
        return outcome

    def _follow(self, steps: Iterator[Step], tuning: bool) -> None:
        outcome = self._outcome
        while True:
            try:
                step = next(steps)
            except StopIteration as end:
                assert tuning, "a method's last step has iteration == total"
                outcome.chosen = end.value
                return
            self._report(step, tuning)
            if not tuning and step.iteration == step.total:
                return self._keep(step)
            if self._cancel.is_set():
                outcome.cancelled = True
                if tuning:
                    outcome.findings.stopped = "Stopped by the user during tuning."
                    outcome.findings.warn("The run was stopped while it tried settings: this is a trial image.")
                else:
                    outcome.findings.stopped = f"Stopped by the user after iteration {step.iteration}."
                    outcome.chosen = outcome.chosen.until(max(step.iteration, 1))
                return self._keep(step)
            # A step holds on to arrays that the method may want to free before its next one.
            del step

    def _report(self, step: Step, tuning: bool) -> None:
        trial = self._outcome.findings.held_out
        figures = [step.fit, step.held_out, step.change]
        if not all(math.isfinite(figure) for figure in figures if figure is not None):
            raise _diverged(step)
        if not tuning and step.held_out is None and 0 < step.iteration <= len(trial):
            figures[1] = trial[step.iteration - 1]
        record = Record(step.iteration, time.perf_counter() - self._started, *figures)
        if not tuning and step.estimate:
            self._outcome.history.append(record)
        if self._on_update is None:
            return
        sources = {"image": step.estimate, "psf": step.psf}

        def fetcher(name: str) -> Callable[..., Array] | None:
            return (lambda index=...: _fetch(download, sources.get(name), index)) if sources[name] else None

        download = self._device.download
        whole = step.region == tuple(slice(0, side) for side in self._problem.image.shape)
        region = None if whole else step.region
        try:
            self._on_update(
                Update(step.phase, step.iteration, step.total, record, fetcher("image"), region, fetcher("psf"), tuning)
            )
        finally:
            sources.clear()

    def _keep(self, step: Step) -> None:
        outcome = self._outcome
        image = self._device.download(step.estimate()).astype(np.float32, copy=False) if step.estimate else None
        if image is None or image.shape != outcome.chosen.output_shape(self._problem.image.shape):
            raise StoppedError("Stopped before there was an estimate of the whole image, so there is no result.")
        if not (math.isfinite(image.min()) and math.isfinite(image.max())):
            raise _diverged(step)
        outcome.image = image
        if step.psf:
            outcome.psf = self._device.download(step.psf()).astype(np.float32, copy=False)


def _fetch(download: Callable[[DeviceArray], Array], source: Callable[[], DeviceArray] | None, index: Any) -> Array:
    if source is None:
        raise ComputeError("This update is out of date. Fetch its arrays inside the callback.")
    return download(source()[index])


def _diverged(step: Step) -> ComputeError:
    return ComputeError(
        f"The estimate became non-finite in iteration {step.iteration}. Check the image's range and the PSF, "
        "or regularise more."
    )
