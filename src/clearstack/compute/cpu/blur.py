"""The blur operator on the CPU: FFTs within each plane, direct convolution across planes."""

import hashlib
import math

import numpy as np

from clearstack.compute.blur import Blur, Transfer, as_planes
from clearstack.compute.cpu import axial
from clearstack.compute.cpu.transforms import Transforms
from clearstack.compute.threads import split, workers_for
from clearstack.model.arrays import Array, Region, Shape

# Planes are transformed in batches of about this many voxels, which stay in a core's cache.
_BATCH_VOXELS = 100_000
# The last small OTF is kept: previews, tiles and time points ask for the same one again and again.
_recent: dict[object, Array] = {}
_LARGEST_KEPT = 2**25


class CpuBlur(Blur):
    def __init__(self, image_shape: Shape, psf: Array | Transfer, shares: Array | None, transforms: Transforms) -> None:
        super().__init__(image_shape, psf)
        self._transforms = transforms
        planes, height, width = as_planes(self.grid)
        self._whole = (slice(0, height), slice(0, width))
        self._seen = (self.window[1] if len(image_shape) == 3 else slice(0, 1), self.window[-1])
        self._workers = workers_for(math.prod(self.grid))
        self._batch = max(1, min(_BATCH_VOXELS // (height * width), planes))
        self._spectrum = np.empty((planes, height, width // 2 + 1), np.complex64)
        self._rows = [np.empty((self._batch, height, width), np.float32) for _ in range(self._workers)]
        taps = psf.planes.shape[-3] if isinstance(psf, Transfer) else psf.shape[-len(image_shape)]
        self._shares = np.ones((1, planes), np.float32) if shares is None else np.ascontiguousarray(shares, np.float32)
        self._scratch = [axial.scratch_for(planes, taps) for _ in range(self._workers)]
        # How many of the taps lie before the grid's first plane, for the image's first.
        self._lead = (taps - 1) // 2 - self.window[0].start
        self.set_psf(psf)

    def set_psf(self, psf: Array | Transfer) -> None:
        if isinstance(psf, Transfer):
            self._otf = psf.planes
            return
        if len(psf.shape) > len(self.grid):
            psf = psf.reshape(-1, *psf.shape[-2:])
        key = self.grid, psf.shape, hashlib.sha1(psf.tobytes(), usedforsecurity=False).digest()
        known = _recent.get(key)
        self._otf = self._transformed(psf) if known is None else known
        if known is None and self._otf.nbytes <= _LARGEST_KEPT:
            _recent.clear()
            _recent[key] = self._otf

    def _transformed(self, psf: Array) -> Array:
        psf = psf.reshape(as_planes(psf.shape))
        _, height, width = as_planes(self.grid)
        rows = (np.arange(psf.shape[1]) - psf.shape[1] // 2) % height
        columns = (np.arange(psf.shape[2]) - psf.shape[2] // 2) % width
        centred = np.zeros((len(psf), height, width), np.float32)
        centred[:, rows[:, None], columns] = psf
        otf = np.empty((len(psf), height, width // 2 + 1), np.complex64)
        self._analyse(centred, self._whole, otf)
        # Planes that are symmetric about their centre have real transforms, at half the cost.
        odd = psf.shape[1] % 2 == 1 and psf.shape[2] % 2 == 1
        real = odd and np.allclose(psf, psf[:, ::-1, ::-1], rtol=1e-6, atol=1e-9 * psf.max())
        return np.ascontiguousarray(otf.real) if real else otf

    def forward(self, estimate: Array, out: Array) -> None:
        self._analyse(estimate, self._whole, self._spectrum)
        self._convolve(adjoint=False)
        self._synthesise(out, self._seen)

    def adjoint(self, image: Array, out: Array) -> None:
        self._analyse(image, self._seen, self._spectrum)
        self._convolve(adjoint=True)
        self._synthesise(out, self._whole)

    def _analyse(self, array: Array, place: Region, spectrum: Array) -> None:
        """Transform each plane, as if it lay at `place` in a plane of zeros."""
        planes = array.reshape(as_planes(array.shape))
        rows, columns = place

        def task(worker: int, start: int, stop: int) -> None:
            padded = self._rows[worker][:, : planes.shape[1]]
            padded[..., : columns.start] = padded[..., columns.stop :] = 0
            for first in range(start, stop, self._batch):
                batch = planes[first : min(stop, first + self._batch)]
                target = spectrum[first : first + len(batch)]
                if place != self._whole:
                    padded[: len(batch), :, columns] = batch
                    batch = padded[: len(batch)]
                    target[:, : rows.start] = target[:, rows.stop :] = 0
                self._transforms.rows(batch, target[:, rows])
                if target.shape[1] > 1:
                    self._transforms.columns(target, forward=True)

        split(task, len(planes), self._workers)

    def _synthesise(self, out: Array, place: Region) -> None:
        """Transform each plane back, and keep the part at `place`."""
        planes = out.reshape(as_planes(out.shape))
        rows, columns = place

        def task(worker: int, start: int, stop: int) -> None:
            for first in range(start, stop, self._batch):
                batch = planes[first : min(stop, first + self._batch)]
                source = self._spectrum[first : first + len(batch)]
                if source.shape[1] > 1:
                    self._transforms.columns(source, forward=False)
                if place == self._whole:
                    self._transforms.rows_back(source, batch)
                else:
                    padded = self._rows[worker][: len(batch), : planes.shape[1]]
                    self._transforms.rows_back(source[:, rows], padded)
                    batch[...] = padded[..., columns]

        split(task, len(planes), self._workers)

    def _convolve(self, adjoint: bool) -> None:
        spectrum = self._spectrum.view(np.float32).reshape(len(self._spectrum), -1)
        otf = self._otf.view(np.float32)
        otf = otf.reshape(len(self._shares), -1, otf.shape[-2] * otf.shape[-1])
        planes = (self.image_shape[0], self.grid[0]) if adjoint else (self.grid[0], self.image_shape[0])
        lead = otf.shape[1] - 1 - self._lead if adjoint else self._lead
        scale = np.float32(1 / math.prod(self.grid[1:]))

        def task(worker: int, start: int, stop: int) -> None:
            axial.convolve(
                spectrum, otf, self._shares, scale, *planes, lead, adjoint, start, stop, *self._scratch[worker]
            )

        split(task, math.ceil(spectrum.shape[1] / axial.BLOCK), self._workers)
