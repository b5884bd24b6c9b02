"""The layers that a dock works on, and new layers that line up with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clearstack.model.arrays import Array, LazyArray, Region, Spacing, extent
from clearstack.model.stack import Stack
from clearstack.plugin.layers.stacks import KEY, ROLE, Known, LayerStack, joined, stack_of


@dataclass(eq=False)
class Selection:
    """One layer, or the layers that are the channels of one image, and the stack that they make."""

    viewer: Any
    members: list[LayerStack]
    stack: Stack
    #: True while `calibrate` changes the layers' scale.
    calibrating: bool = False

    @classmethod
    def of(cls, viewer: Any, layer: Any, axes: str | None = None, whole_family: bool = True) -> "Selection":
        members = [stack_of(each, axes) for each in cls.related(viewer, layer, whole_family)]
        return cls(viewer, members, joined([member.stack for member in members]))

    @staticmethod
    def related(viewer: Any, layer: Any, whole_family: bool) -> list[Any]:
        def family(each: Any) -> object:
            return getattr(each.metadata.get(KEY), "family", None)

        if not whole_family or family(layer) is None:
            return [layer]
        return [each for each in viewer.layers if family(each) is family(layer) and each.data.shape == layer.data.shape]

    @property
    def layers(self) -> list[Any]:
        return [member.layer for member in self.members]

    @property
    def axes(self) -> str:
        """The letters of a member's dimensions, less colour."""
        return self.members[0].axes.replace("S", "")

    def layer_of(self, channel: int) -> Any:
        return self.layers[channel % len(self.layers)]

    def calibrate(self, spacing: Spacing | None) -> None:
        """Give the layers that voxel size. Others that shared their grid get it too, and so stay aligned."""
        source = self.layers[0]
        if spacing is None:
            return
        places = [self.axes.index(axis) - source.ndim for axis in "ZYX"[-len(spacing) :]]
        old = [(source.scale[at], source.units[at]) for at in places]
        if all(
            unit.is_compatible_with("um") and np.isclose(abs((scale * unit).m_as("um")), step)
            for (scale, unit), step in zip(old, spacing, strict=True)
        ):
            return
        self.calibrating = True
        for layer in self.viewer.layers:
            own = [
                (at, before, step) for at, before, step in zip(places, old, spacing, strict=True) if -at <= layer.ndim
            ]
            if all((layer.scale[at], layer.units[at]) == before for at, before, _ in own):
                scale, translate, units = np.array(layer.scale), np.array(layer.translate), list(layer.units)
                for at, (size, _), step in own:
                    scale[at], translate[at], units[at] = (np.sign(size) * step, translate[at] * step / abs(size), "um")
                layer.scale, layer.translate, layer.units = scale, translate, units
        self.calibrating = False
        self.viewer.fit_to_view()

    def position(self) -> dict[str, int]:
        """The voxel at the sliders and the centre of the view, by axis letter."""
        layer, dims = self.layers[0], self.viewer.dims
        point = list(dims.point)
        for axis, at in zip(dims.displayed[::-1], self.viewer.scene.camera.center[::-1], strict=False):
            point[axis] = at
        index = np.rint(layer.world_to_data(point)).astype(int)
        return {axis: int(np.clip(at, 0, self.stack.size(axis) - 1)) for axis, at in zip(self.axes, index, strict=True)}

    def shows_planes(self) -> bool:
        """Whether the viewer shows one XY plane of a 3-D image."""
        shown = {axis - self.viewer.dims.ndim for axis in self.viewer.dims.displayed}
        return "Z" in self.axes and shown == {self.axes.index(axis) - len(self.axes) for axis in "YX"}

    def as_layer(self, data: LazyArray, axes: str) -> LazyArray:
        """A view of an array with those axes, in the dimensions and order of the layers."""
        order = [axes.index(axis) for axis in self.axes if axis in axes]
        return data.transpose(order)[tuple(slice(None) if axis in axes else None for axis in self.axes)]

    def split(self, data: LazyArray) -> list[LazyArray]:
        """An array shaped like the stack, as the data of one layer for each member or colour."""
        axes = self.stack.axes
        if "C" not in axes or "C" in self.axes:
            return [self.as_layer(data, axes)]
        before = (slice(None),) * axes.index("C")
        return [self.as_layer(data[(*before, at)], axes.replace("C", "")) for at in range(self.stack.size("C"))]

    def placement(
        self, region: Region | None = None, shape: tuple[int, ...] | None = None, **at: int
    ) -> dict[str, Any]:
        """Layer options for an array of spatial `shape` that covers `region`, at those T and C."""
        source, spatial = self.layers[0], self.stack.spatial_shape
        region = region or tuple(slice(0, side) for side in spatial)
        corner, steps = np.zeros(source.ndim), np.ones(source.ndim)
        for axis, part, covered, size in zip(
            "ZYX"[-len(spatial) :], region, extent(region), shape or extent(region), strict=True
        ):
            steps[self.axes.index(axis)] = step = covered / size
            corner[self.axes.index(axis)] = part.start + (step - 1) / 2
        for axis, index in at.items():
            if axis in self.axes:
                corner[self.axes.index(axis)] = index
        translate = source.translate + source.rotate @ (source.scale * corner)
        return {
            "scale": source.scale * steps,
            "translate": translate,
            "rotate": source.rotate,
            "shear": source.shear,
            "affine": source.affine.affine_matrix,
            "units": source.units,
            "axis_labels": source.axis_labels,
        }

    def look(self, channel: int) -> dict[str, Any]:
        """Layer options that display a channel as its source does."""
        source = self.layer_of(channel)
        if source.rgb:
            return {"colormap": ("red", "green", "blue")[channel], "blending": "additive", "rgb": False}
        return {"colormap": source.colormap, "gamma": source.gamma, "blending": source.blending, "rgb": False}

    def add_psf(self, psf: Stack | Array, name: str, channel: int = 0) -> Any:
        """Add a channel's PSF beside the image, centred on its middle plane."""
        stack = psf if isinstance(psf, Stack) else Stack(psf, "ZYX"[-psf.ndim :])
        shape, size = self.stack.spatial_shape, stack.spatial_shape
        starts = [(shape[0] - size[0]) // 2] * (len(shape) == 3) + [0, shape[-1] + 4]
        options = self.placement(tuple(slice(start, start + side) for start, side in zip(starts, size, strict=True)))
        places = [self.axes.index(axis) for axis in "ZYX"[-len(size) :]]
        spatial = {key: [options[key][at] for at in places] for key in ("scale", "translate", "units")}
        metadata = {ROLE: "psf", KEY: Known.of(stack, channel)}
        return self.viewer.add_image(
            stack.volume(0, channel), name=name, rgb=False, colormap="inferno", gamma=0.5, metadata=metadata, **spatial
        )
