"""XY, XZ and YZ through one voxel, as one picture."""

import numpy as np

from clearstack.model.arrays import Array, LazyArray

# Neither the XZ section's height nor the YZ section's width goes beyond this many pixels.
_DEEPEST = 4096


class Sections:
    """XZ lies under XY, and YZ to its right, with Z drawn to scale. Ticks in the gaps mark the voxel.

    `stretch` is the Z step over the pixel size, and `span` the values of the gaps and of the ticks.
    """

    def __init__(self, volume: LazyArray, stretch: float, span: tuple[float, float]) -> None:
        self._volume, self._span = volume, span
        depth, self._rows, self._columns = volume.shape
        drawn = min(max(round(depth * stretch), 1), _DEEPEST)
        self._planes = ((np.arange(drawn) + 0.5) * depth / drawn).astype(int)
        self._gap = max(2, max(self._rows, self._columns) // 30)
        self._read: dict[int, tuple[int, Array]] = {}

    def picture(self, voxel: tuple[int, ...]) -> Array:
        (z, y, x), rows, columns, gap = voxel, self._rows, self._columns, self._gap
        side = gap + len(self._planes)
        picture = np.full((rows + side, columns + side), self._span[0], np.float32)
        picture[:rows, :columns] = self._section(0, z)
        picture[rows + gap :, :columns] = self._section(1, y)[self._planes]
        picture[:rows, columns + gap :] = self._section(2, x)[self._planes].T
        level, bright = gap + int(np.abs(self._planes - z).argmin()), self._span[1]
        picture[rows : rows + gap, x] = picture[y, columns : columns + gap] = bright
        picture[rows + level, columns : columns + gap] = picture[rows : rows + gap, columns + level] = bright
        return picture

    def voxel_at(self, pixel: Array, voxel: tuple[int, ...]) -> tuple[int, ...]:
        """The voxel that a click on the picture moves `voxel` to."""
        (z, y, x), (row, column) = voxel, np.rint(pixel).astype(int).tolist()
        below, beside = row - self._rows - self._gap, column - self._columns - self._gap
        in_rows, in_columns = 0 <= row < self._rows, 0 <= column < self._columns
        if in_rows and in_columns:
            return z, row, column
        if in_columns and 0 <= below < len(self._planes):
            return int(self._planes[below]), y, column
        if in_rows and 0 <= beside < len(self._planes):
            return int(self._planes[beside]), row, x
        return voxel

    def _section(self, axis: int, at: int) -> Array:
        # A section along Z reads every plane of a file, so it is kept while only the others move.
        if axis not in self._read or self._read[axis][0] != at:
            self._read[axis] = at, np.asarray(self._volume[(slice(None),) * axis + (at,)])
        return self._read[axis][1]
