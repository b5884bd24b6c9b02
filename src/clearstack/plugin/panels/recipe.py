"""The settings of a run as widgets: image, PSF, optics and method. They add up to a `Recipe`."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QVBoxLayout, QWidget

from clearstack.compute.select import DEVICES
from clearstack.methods.registry import METHODS
from clearstack.methods.warp import CAUTION, Warp
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.model.stack import Stack
from clearstack.pipeline.recipe import ChannelRecipe, Recipe
from clearstack.plugin.layers.stacks import stack_of
from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.panels.layer_menu import LayerMenu
from clearstack.plugin.panels.method import MethodForm
from clearstack.plugin.panels.optics import OpticsForm
from clearstack.plugin.widgets.controls import button, folded, note
from clearstack.plugin.widgets.dialogs import ask_to_open
from clearstack.plugin.widgets.forms import Form
from clearstack.plugin.widgets.layout import column, labelled, row, show_row, shrinkable, tight

OPTICS, NO_PSF = "From the optics", "None: estimate it"


class RecipePanel(QWidget):
    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.inputs, self.optics = InputPanel(viewer), OpticsForm()
        self.psf = LayerMenu(
            viewer, "Model the PSF, estimate it from the image, or use a measured one.", (OPTICS, NO_PSF)
        )
        self.method, self.preset, self.device, self.memory = (QComboBox(), QComboBox(), QComboBox(), QLineEdit())
        self.method.setToolTip("RL-TV suits most stacks. The blind methods need no PSF.")
        self.method.addItems([each.title for each in METHODS.values()])
        self.preset.setToolTip("Fill in a named set of settings.")
        self.device.addItems(DEVICES)
        self.device.setToolTip("Auto takes a working GPU, and otherwise the CPU.")
        self.memory.setPlaceholderText("70% of what is free")
        self.memory.setToolTip("Past this much working memory, such as 2GB, the image is restored in tiles.")
        self.forms = {name: MethodForm(method) for name, method in METHODS.items()}
        self.warp, self.extras = MethodForm(Warp), Form({"saturation": Recipe.parameters()["saturation"]})
        refine = Recipe.parameters()["refine_psf"]
        self.refine, self.sharpen, self._caution = (
            QCheckBox(refine.label),
            QCheckBox("Then sharpen edges"),
            note(CAUTION),
        )
        self.refine.setToolTip(refine.description)
        self.sharpen.setToolTip(CAUTION)
        self._psf_file: Path | None = None
        self._psf_stack: tuple[Any, Any, Stack] | None = None
        #: Methods that a loaded recipe has for single channels. They hold until the method is edited.
        self._channels: tuple[ChannelRecipe, ...] = ()
        self._psf_row = row(self.psf, button("File…", "Use a measured PSF from a file.", self._browse))
        self.advanced = folded(
            column(
                labelled({"Preset": shrinkable(self.preset)}),
                *(form.advanced for form in self.forms.values()),
                self.warp,
                self.warp.advanced,
                self.optics.advanced,
                self.extras,
                self.extras.advanced,
                labelled({"Device": shrinkable(self.device), "Memory": shrinkable(self.memory)}),
            )
        )
        layout = tight(QVBoxLayout(self))
        for part in (
            self.inputs,
            labelled({"PSF": self._psf_row}),
            self.optics,
            self.refine,
            labelled({"Method": shrinkable(self.method)}),
            *self.forms.values(),
            self.sharpen,
            self._caution,
            self.advanced,
        ):
            layout.addWidget(part)
        layout.addStretch()
        self.inputs.selected.connect(self._image_chosen)
        self.inputs.channel.currentIndexChanged.connect(self.optics.show_channel)
        self.method.currentIndexChanged.connect(self._method_chosen)
        self.preset.textActivated.connect(self._preset_chosen)
        for signal in (self.warp.changed, *(form.changed for form in self.forms.values())):
            signal.connect(self._method_edited)
        for signal in (
            self.inputs.changed,
            self.optics.changed,
            self.psf.changed,
            self.extras.changed,
            self.refine.toggled,
            self.sharpen.toggled,
            self.device.currentIndexChanged,
        ):
            signal.connect(self._edited)
        self._image_chosen()
        self._method_chosen()

    @property
    def form(self) -> MethodForm:
        return list(self.forms.values())[self.method.currentIndex()]

    def recipe(self) -> Recipe:
        """What the widgets say. Only optics and spacing that differ from the file's are in it."""
        method, choice = self.form.method(), self.psf.value
        source: Any = {OPTICS: "auto", NO_PSF: "none"}.get(choice, "measured") if method.psf_use != "none" else "none"
        if source == "none" and method.psf_use == "required":
            raise InputError(f"{method.title} needs a PSF. Choose one, or choose a blind method.")
        overrides = self.optics.overrides() if source == "auto" else [Optics()]
        channels = self._channels if len(self._channels) == self.inputs.selection.stack.size("C") else ()
        if len(set(overrides)) > 1 or channels:
            base = channels or (ChannelRecipe(),) * len(overrides)
            channels = tuple(each.replace(optics=overrides[at % len(overrides)]) for at, each in enumerate(base))
        from_file = source == "measured" and isinstance(choice, str)
        return Recipe(
            method=method,
            psf_source=source,
            psf=str(self._psf_file) if from_file else None,
            optics=Optics() if channels else overrides[0],
            channels=channels,
            spacing=self.inputs.given_spacing(),
            axes=self.inputs.given_axes(),
            refine_psf=self.refine.isChecked() and source == "auto",
            sharpen=Warp(**self.warp.values()) if self.sharpen.isChecked() and not isinstance(method, Warp) else None,
            **self.extras.values(),
        )

    def measured_psf(self) -> Stack | None:
        """The PSF layer, if one is chosen. It is the same object for as long as its pixels are."""
        layer = self.psf.value
        if isinstance(layer, str):
            return None
        if layer in self.inputs.selection.layers:
            raise InputError("The image is chosen as its own PSF. Choose another layer for one of them.")
        if not self._psf_stack or self._psf_stack[0] is not layer or self._psf_stack[1] is not layer.data:
            self._psf_stack = layer, layer.data, stack_of(layer).stack
        return self._psf_stack[2]

    def options(self) -> dict[str, Any]:
        return {"device": self.device.currentText(), "memory": self.memory.text().strip() or None}

    def set_recipe(self, recipe: Recipe, psf_layer: Any = None) -> None:
        if recipe.axes and recipe.axes != self.inputs.axes.text():
            self.inputs.reload(axes=recipe.axes)
        self.optics.set_recipe(self.inputs.selection.stack, recipe)
        self.method.setCurrentIndex(list(METHODS).index(recipe.method.name))
        self.form.set_method(recipe.method)
        self.warp.set_method(recipe.sharpen or Warp())
        self.sharpen.setChecked(recipe.sharpen is not None)
        self.refine.setChecked(recipe.refine_psf)
        self.extras.set_values(dict(recipe))
        self.inputs.set_spacing(recipe.spacing)
        self._channels = (
            tuple(each.replace(optics=Optics()) for each in recipe.channels)
            if any(each.method for each in recipe.channels)
            else ()
        )
        if recipe.psf and recipe.psf_source in ("auto", "measured"):
            self.use_psf_file(Path(recipe.psf_files[0]))
        elif recipe.psf_source != "measured":
            self.psf.value = NO_PSF if recipe.psf_source == "none" else OPTICS
        elif psf_layer is None:
            raise InputError("The settings were restored, but their measured PSF has no file or layer here. Choose it.")
        else:
            self.psf.value = psf_layer
        self.changed.emit()

    def use_psf_file(self, path: Path) -> None:
        self._psf_file = path
        self.psf.set_fixed([OPTICS, NO_PSF, f"File: {path.name}"])
        self.psf.value = f"File: {path.name}"
        self.changed.emit()

    def _browse(self) -> None:
        if path := ask_to_open(self, "Choose a measured PSF"):
            self.use_psf_file(path)

    def _image_chosen(self) -> None:
        self._channels = ()
        if self.inputs.ready:
            self.optics.set_stack(self.inputs.selection.stack, self.inputs.current_channel)

    def _method_chosen(self, _: int = 0) -> None:
        method = list(METHODS.values())[self.method.currentIndex()]
        for form in self.forms.values():
            form.show_all(form is self.form)
        self.preset.clear()
        self.preset.addItems(["default", *method.presets])
        show_row(self.preset, bool(method.presets))
        show_row(self._psf_row, method.psf_use != "none")
        if method.psf_use == "required" and self.psf.value == NO_PSF:
            self.psf.value = OPTICS
        self._method_edited()

    def _preset_chosen(self, name: str) -> None:
        self.form.set_values(list(METHODS.values())[self.method.currentIndex()].presets.get(name, {}))

    def _method_edited(self) -> None:
        self._channels = ()
        self._edited()

    def _edited(self, *_: Any) -> None:
        method = list(METHODS.values())[self.method.currentIndex()]
        modelled = self.psf.value == OPTICS and method.psf_use != "none"
        self.optics.show_all(modelled)
        self.refine.setVisible(modelled)
        self.sharpen.setVisible(method is not Warp)
        self.warp.show_all(self.sharpen.isChecked() and method is not Warp)
        self._caution.setVisible(self.sharpen.isChecked() or method is Warp)
        self.changed.emit()
