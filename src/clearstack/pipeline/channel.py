"""Restoring one channel: tuned once, then applied alike to every time point and tile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np

from clearstack.compute.threads import thread_count
from clearstack.methods.base import Method
from clearstack.methods.fit import OpticsFit
from clearstack.methods.masking import Masked, saturation_level
from clearstack.methods.rltv import RLTV
from clearstack.model.arrays import Array, LazyArray, Region, Shape
from clearstack.model.errors import InputError, StoppedError
from clearstack.model.progress import Listener, Record, Update
from clearstack.model.stack import Stack
from clearstack.pipeline import graph
from clearstack.pipeline.budget import format_bytes
from clearstack.pipeline.driver import Job, Outcome
from clearstack.pipeline.plan import ChannelPlan, use_optics
from clearstack.pipeline.recipe import Recipe
from clearstack.pipeline.tasks import Task
from clearstack.pipeline.tiles import Tile, Tiling, plan_tiles
from clearstack.tuning.crop import crop_shape, richest_region

# Volumes below this size keep only one core busy, so several are run at once.
_SMALL_VOLUME = 50_000


@dataclass(frozen=True)
class Context:
    """What all channels of a run share."""

    stack: Stack
    recipe: Recipe
    device: str
    #: Bytes of working memory for one task.
    budget: float
    client: Any
    on_update: Listener | None
    cancel: Event


def margins_of(plan: ChannelPlan, ndim: int) -> Shape:
    """The context that a part of the image needs around it to match the whole."""
    assert plan.method
    reach = plan.method.reach(plan.psf_shape(ndim))
    extra = plan.sharpen.reach((1,) * ndim) if plan.sharpen else (0,) * ndim
    return tuple(own + more for own, more in zip(reach, extra, strict=True))


class ChannelRun:
    def __init__(self, context: Context, channel: int, plan: ChannelPlan) -> None:
        self._context, self._channel, self.plan = context, channel, plan
        self._stack, self._shape = context.stack, context.stack.spatial_shape
        self.history: list[Record] = []
        #: The method that the recipe records: a blind one, although RL-TV then applies its PSF to the parts.
        self.chosen: Method | None = plan.method
        self.device = ""
        self.cancelled = self._crop_always = False

    def is_single(self) -> bool:
        """Whether the channel is one task, which tunes itself."""
        return self._stack.size("T") == 1 and self._cost(self._shape) <= self._context.budget

    def restore_whole(self) -> Array:
        """Run a channel for which `is_single` holds."""
        self._refine()
        outcome = self._learn(self._task(0, None))
        self.history, self.cancelled = outcome.history, outcome.cancelled
        self.plan.findings.warnings += outcome.masked.warnings()
        assert outcome.image is not None
        return outcome.image

    def restore_parts(self) -> Iterator[tuple[int, Tile, Array | None]]:
        """Each time point's tiles in turn, with their results. Those that a stop left undone have None."""
        context, plan = self._context, self.plan
        assert plan.method
        if not plan.method.blind:
            # A budget that cannot be met is refused before any work is done.
            self._tiling()
        self._refine()
        self._tune()
        tiling = self._tiling()
        if len(tiling) > 1:
            size = " × ".join(map(str, tiling.tile_shape))
            plan.findings.notes.append(f"Worked in {len(tiling)} tiles of up to {size} voxels, to fit the memory.")
        parts = [(time, tile) for time in range(self._stack.size("T")) for tile in tiling]
        masked = Masked()

        def tasks() -> Iterator[Task]:
            nonlocal masked
            for part, (time, tile) in enumerate(parts):
                if context.cancel.is_set():
                    return
                task = self._task(time, tile.region if len(tiling) > 1 else None, part=part, parts=len(parts))
                core = tuple(
                    slice(own.start - read.start, own.stop - read.start)
                    for own, read in zip(tile.core, tile.region, strict=True)
                )
                assert task.job.ceiling is not None
                masked += Masked.count(task.job.image[core], task.job.ceiling)
                yield task

        small = len(tiling) == 1 and math.prod(self._shape) < _SMALL_VOLUME and not context.on_update
        threads = int(max(1, min(thread_count(), context.budget // self._cost(self._shape)))) if small else 1
        done = 0
        try:
            for outcome, _ in graph.results(tasks(), context.client, threads, context.cancel):
                self.history, self.device = self.history or outcome.history, outcome.device
                for text in outcome.findings.warnings:
                    plan.findings.warn(text)
                plan.findings.stopped = plan.findings.stopped or outcome.findings.stopped
                if outcome.cancelled:
                    plan.findings.warn(
                        f"Part {done + 1} of {len(parts)} was stopped early, and is less sharp than the rest."
                    )
                    self.cancelled = True
                yield *parts[done], outcome.image
                del outcome
                done += 1
                if context.client and context.on_update:
                    context.on_update(
                        Update(
                            "On the cluster",
                            1,
                            1,
                            channel=self._channel,
                            channels=self._stack.size("C"),
                            part=done - 1,
                            parts=len(parts),
                        )
                    )
        except StoppedError:
            if not done:
                raise
        plan.findings.warnings += masked.warnings()
        if done < len(parts):
            self.cancelled = True
            plan.findings.warn(f"Stopped after {done} of {len(parts)} parts. The rest is blank (NaN).")
            yield from ((time, tile, None) for time, tile in parts[done:])

    def tune_on_crop(self) -> None:
        """Choose what a full run would choose, reading no more than a crop."""
        self._crop_always = True
        self._refine()
        self._tune()

    def restore_region(self, time: int, region: Region) -> Outcome:
        """Restore a part of one time point with the plan as it stands."""
        return self._task(time, region)()[0]

    def _cost(self, shape: Shape) -> float:
        plan = self.plan
        assert plan.method
        ndim = len(shape)
        working = plan.method.memory(shape, plan.psf_shape(ndim))
        if plan.sharpen:
            working = max(working, plan.sharpen.memory(plan.method.output_shape(shape), (1,) * ndim))
        # Beside the method's own arrays: the pixels as read, and as float32.
        return working + (self._stack.data.dtype.itemsize + 4) * math.prod(shape)

    def _tiling(self) -> Tiling:
        plan, budget = self.plan, self._context.budget
        assert plan.method
        wanted = margins_of(plan, len(self._shape))
        if self._cost(self._shape) > budget and plan.method.output_shape(self._shape) != self._shape:
            raise InputError(
                f"A zoomed result cannot be tiled, and needs {format_bytes(self._cost(self._shape))}. "
                "Use a zoom of 1, crop the image, or allow more memory."
            )
        for share in (1, 2):
            tiling = plan_tiles(self._shape, tuple(margin // share for margin in wanted), self._cost, budget)
            if self._cost(tiling.tile_shape) <= budget:
                if share > 1:
                    plan.findings.warn("Memory was too short for the full overlap of tiles. Look for faint seams.")
                return tiling
        raise InputError(
            f"Even the smallest tiles need {format_bytes(self._cost(tiling.tile_shape))} of memory with this PSF, "
            f"and the budget is {format_bytes(budget)}. Allow more memory, or crop the PSF."
        )

    def _tuning_region(self, voxels: int) -> Region | None:
        """The richest crop of the first time point that fits the memory; None for all of it."""
        if self._cost(self._shape) <= self._context.budget and not self._crop_always:
            return None
        while self._cost(crop_shape(self._shape, voxels)) > self._context.budget and voxels > 4096:
            voxels = voxels * 3 // 4
        return richest_region(self._volume(0), crop_shape(self._shape, voxels))

    def _refine(self) -> None:
        plan = self.plan
        if self._context.recipe.refine_psf and plan.optics:
            task = self._task(0, self._tuning_region(OpticsFit.tuning_voxels))
            job = replace(task.job, method=OpticsFit(optics=plan.optics), tune_only=True)
            outcome = self._execute(replace(task, job=job, sharpen=None))[0]
            assert isinstance(outcome.chosen, OpticsFit)
            plan.findings.absorb(outcome.findings)
            use_optics(plan, outcome.chosen.optics, self._stack)

    def _tune(self) -> None:
        plan = self.plan
        assert plan.method
        blind = plan.method.blind
        task = self._task(0, self._tuning_region(plan.method.tuning_voxels), tuning=True)
        # A blind method's PSF and the warp's thresholds come only from a restored image.
        job = replace(task.job, tune_only=not blind and plan.sharpen is None)
        if self._learn(replace(task, job=job, sharpen=None if blind else plan.sharpen)).cancelled:
            raise StoppedError("Stopped while the settings were being chosen, so there is no result.")
        if blind:
            estimator, plan.method = self.chosen, RLTV()
            plan.use(plan.psf)
            self._tune()
            self.chosen = estimator
            plan.findings.notes.append("The PSF was estimated once; RL-TV then applied it to every part alike.")

    def _learn(self, task: Task) -> Outcome:
        """Run a task that tunes, and adopt what it chose."""
        outcome, warp = self._execute(task)
        plan = self.plan
        assert plan.method
        if plan.method.blind or plan.psf is None:
            plan.use(outcome.psf)
        self.chosen = plan.method = outcome.chosen
        plan.sharpen = warp or (None if outcome.cancelled else plan.sharpen)
        plan.findings.absorb(outcome.findings)
        self.device = outcome.device
        return outcome

    def _execute(self, task: Task) -> Any:
        if self._context.client is None:
            return task()
        (done,) = graph.results([task], self._context.client, 1, self._context.cancel)
        return done

    def _volume(self, time: int) -> LazyArray:
        return self._stack.volume(time, self._channel)

    def _task(self, time: int, region: Region | None, **marks: Any) -> Task:
        context, plan = self._context, self.plan
        assert plan.method
        volume = self._volume(time)
        image = np.asarray(volume if region is None else volume[region])
        if time not in plan.ceilings:
            given = context.recipe.saturation
            plan.ceilings[time] = saturation_level(image if region is None else volume) if given is None else given
        job = Job(image, plan.working_psf, plan.method, self._stack.spacing, plan.ceilings[time], context.device)
        if context.client:
            return Task(job, plan.sharpen)

        def forward(update: Update) -> None:
            assert context.on_update
            context.on_update(
                replace(
                    update,
                    time=time,
                    channel=self._channel,
                    channels=self._stack.size("C"),
                    region=_within(update.region, region),
                    **marks,
                )
            )

        return Task(job, plan.sharpen, forward if context.on_update else None, context.cancel)


def _within(inner: Region | None, outer: Region | None) -> Region | None:
    if inner is None or outer is None:
        return inner or outer
    return tuple(
        slice(big.start + small.start, big.start + small.stop) for small, big in zip(inner, outer, strict=True)
    )
