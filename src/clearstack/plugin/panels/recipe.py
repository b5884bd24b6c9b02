"""The settings of a run as widgets: image, PSF, optics and method. They add up to a `Recipe`."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QVBoxLayout, QWidget

from clearstack.compute.select import DEVICES
from clearstack.methods.base import Method
from clearstack.methods.registry import METHODS
from clearstack.methods.warp import CAUTION, Warp
from clearstack.model.cleaning import Cleaning
from clearstack.model.errors import InputError
from clearstack.model.optics import Optics
from clearstack.pipeline.recipe import ChannelRecipe, Recipe
from clearstack.plugin.panels.channels import ChannelTable
from clearstack.plugin.panels.inputs import InputPanel
from clearstack.plugin.panels.method import MethodForm
from clearstack.plugin.panels.optics import OpticsForm
from clearstack.plugin.panels.presets import PresetRow
from clearstack.plugin.panels.psf_choice import NO_PSF, OPTICS, PsfChoice
from clearstack.plugin.running.session import Order
from clearstack.plugin.widgets.controls import folded, heading, note
from clearstack.plugin.widgets.forms import Form
from clearstack.plugin.widgets.layout import column, labelled, show_row, shrinkable, tight


class RecipePanel(QWidget):
    changed = Signal()

    def __init__(self, inputs: InputPanel) -> None:
        super().__init__()
        self.inputs, self.optics, self.psf = inputs, OpticsForm(inputs), PsfChoice(inputs)
        self.microscope, self.channels = PresetRow(inputs), ChannelTable(inputs)
        self.method, self.preset, self.device, self.memory = (QComboBox(), QComboBox(), QComboBox(), QLineEdit())
        self.method.setToolTip("RL-TV suits most stacks. The blind methods need no PSF.")
        self.method.addItems([each.title for each in METHODS.values()])
        self.preset.setToolTip("Fill in a named set of the method's settings.")
        self.device.addItems(DEVICES)
        self.device.setToolTip("Auto takes a working GPU, and otherwise the CPU.")
        self.memory.setPlaceholderText("70% of what is free")
        self.memory.setToolTip("Past this much working memory, such as 2GB, the image is restored in tiles.")
        extras = Recipe.parameters()
        refine = extras.pop("refine_psf")
        self.forms = {name: MethodForm(method) for name, method in METHODS.items()}
        self.warp, self.extras, self.cleaning = MethodForm(Warp), Form(extras), Form(Cleaning.parameters())
        self.refine, self.sharpen = QCheckBox(refine.label), QCheckBox("Then sharpen edges")
        self.refine.setToolTip(refine.description)
        self.sharpen.setToolTip(CAUTION)
        self._caution, self._optics_heading = note(CAUTION), heading("Optics")
        self._own_methods = note("Each channel has settings of its own from the recipe, until you edit the method.")
        #: The recipe that was loaded last. What has no control here stays as it has it.
        self._loaded = Recipe()
        self.advanced = folded(
            column(
                labelled({"Method preset": shrinkable(self.preset)}),
                *(form.advanced for form in self.forms.values()),
                self.warp,
                self.warp.advanced,
                heading("Find and handle"),
                self.cleaning,
                self.cleaning.advanced,
                self.extras.advanced,
                self._optics_heading,
                self.optics.advanced,
                heading("Computer"),
                labelled({"Device": shrinkable(self.device), "Memory": shrinkable(self.memory)}),
            )
        )
        layout = tight(QVBoxLayout(self))
        for part in (
            self.inputs,
            self.psf,
            labelled({"Microscope": self.microscope}),
            self.optics,
            self.channels,
            self.refine,
            labelled({"Method": shrinkable(self.method)}),
            self._own_methods,
            *self.forms.values(),
            self.extras,
            self.sharpen,
            self._caution,
            self.advanced,
        ):
            layout.addWidget(part)
        layout.addStretch()
        self.inputs.selected.connect(self._drop_own_methods)
        self.method.currentIndexChanged.connect(self._method_chosen)
        self.preset.textActivated.connect(self._preset_chosen)
        for form in (self.warp, *self.forms.values()):
            form.changed.connect(self._method_edited)
        for signal in (
            self.inputs.changed,
            self.extras.changed,
            self.cleaning.changed,
            self.refine.toggled,
            self.sharpen.toggled,
            self.device.currentIndexChanged,
        ):
            signal.connect(self._edited)
        self._method_chosen()

    @property
    def form(self) -> MethodForm:
        return list(self.forms.values())[self.method.currentIndex()]

    @property
    def kind(self) -> type[Method]:
        return list(METHODS.values())[self.method.currentIndex()]

    @property
    def modelled(self) -> bool:
        """Whether the PSF comes from the optics."""
        return self.psf.menu.value == OPTICS and self.kind.psf_use != "none"

    def recipe(self) -> Recipe:
        """What the widgets say. Only optics and spacing that are not the file's are in it."""
        method, calibration = self.form.method(), self.inputs.calibration
        sources = self.psf.sources() if method.psf_use != "none" else ()
        if not (sources or self.modelled) and method.psf_use == "required":
            raise InputError(f"{method.title} needs a PSF. Choose one, or choose a blind method.")
        count = len(calibration.channels)
        loaded = self._loaded.channels if len(self._loaded.channels) == count else (ChannelRecipe(),) * count
        channels = tuple(
            base.replace(optics=self._overrides(at), skip=typed.skip)
            for at, (base, typed) in enumerate(zip(loaded, calibration.channels, strict=True))
        )
        alike = set(channels) == {ChannelRecipe(optics=channels[0].optics)}
        modelled = "optics" if self._loaded.psf_source == "optics" else "auto"
        return self._loaded.replace(
            method=method,
            psf_source="measured" if sources else modelled if self.modelled else "none",
            psf=sources if all(isinstance(each, Path) for each in sources) else None,
            optics=channels[0].optics if alike else Optics(),
            channels=() if alike else channels,
            spacing=calibration.given_spacing(),
            axes=self.inputs.given_axes() if self.inputs.ready else self._loaded.axes,
            refine_psf=self.refine.isChecked() and self.modelled,
            sharpen=Warp(**self.warp.values()) if self.sharpen.isChecked() and not isinstance(method, Warp) else None,
            cleaning=Cleaning(**self.cleaning.values()),
            **self.extras.values(),
        )

    def order(self) -> Order:
        selection, recipe, calibration = self.inputs.selection, self.recipe(), self.inputs.calibration
        if all(each.skip for each in calibration.channels):
            raise InputError("Every channel is skipped. Tick one to restore.")
        measured = recipe.psf_source == "measured"
        return Order(
            selection,
            calibration.given_stack(),
            recipe,
            self.psf.stacks() if measured else None,
            self.psf.sources() if measured else (),
            self.inputs.current_channel,
            self.device.currentText(),
            self.memory.text().strip() or None,
        )

    def set_recipe(self, recipe: Recipe, psf_sources: tuple[Any, ...] = (), method_only: bool = False) -> None:
        """`method_only` leaves out what describes an image: its axes, voxel size, optics and PSF."""
        if not method_only:
            if recipe.axes and self.inputs.ready:
                self.inputs.set_given_axes(recipe.axes.upper())
            self.inputs.calibration.use_recipe(recipe)
            self.inputs.edited()
        self.method.setCurrentIndex(list(METHODS).index(recipe.method.name))
        self.form.set_method(recipe.method)
        self.warp.set_method(recipe.sharpen or Warp())
        self.sharpen.setChecked(recipe.sharpen is not None)
        self.refine.setChecked(recipe.refine_psf)
        self.extras.set_values(dict(recipe))
        self.cleaning.set_values(dict(recipe.cleaning))
        self._loaded = recipe.replace(record=(), software=None)
        self._edited()
        if method_only:
            return
        sources = psf_sources or tuple(map(Path, recipe.psf_files))
        there = all(isinstance(each, Path) or each in self.inputs.session.viewer.layers for each in sources)
        if sources and there and recipe.psf_source in ("auto", "measured"):
            self.psf.choose(*sources)
        elif recipe.psf_source == "measured":
            raise InputError("The settings were restored, but their measured PSF has no file or layer here. Choose it.")
        else:
            self.psf.choose(NO_PSF if recipe.psf_source == "none" and recipe.method.psf_use != "none" else OPTICS)

    def _overrides(self, channel: int) -> Optics:
        """With a measured PSF the optics are hidden, so one that is half typed must not be in the way."""
        try:
            return self.inputs.calibration.overrides(channel)
        except InputError:
            if self.modelled:
                raise
            return Optics()

    def _method_chosen(self, _: int = 0) -> None:
        for form in self.forms.values():
            form.show_all(form is self.form)
        self.preset.clear()
        self.preset.addItems(["default", *self.kind.presets])
        show_row(self.preset, bool(self.kind.presets))
        self.psf.setVisible(self.kind.psf_use != "none")
        if self.kind.psf_use == "required" and self.psf.menu.value == NO_PSF:
            self.psf.choose(OPTICS)
        self._method_edited()

    def _preset_chosen(self, name: str) -> None:
        self.form.set_values(self.kind.presets.get(name, {}))

    def _drop_own_methods(self) -> None:
        self._loaded = self._loaded.replace(channels=())

    def _method_edited(self) -> None:
        self._loaded = self._loaded.replace(channels=(), migrated_from=None)
        self._edited()

    def _edited(self, *_: Any) -> None:
        warping, count = self.kind is Warp, len(self.inputs.calibration.channels)
        self.optics.show_all(self.modelled)
        for part in (self.microscope.parentWidget(), self._optics_heading, self.refine):
            part.setVisible(self.modelled)
        self.channels.setVisible(self.modelled or count > 1 or self.inputs.calibration.channels[0].skip)
        self.sharpen.setVisible(not warping)
        self.warp.show_all(self.sharpen.isChecked() and not warping)
        self._caution.setVisible(self.sharpen.isChecked() or warping)
        own = self._loaded.channels
        self._own_methods.setVisible(len(own) == count and any(each.method for each in own))
        # What is folded away must not act unseen.
        hidden = sum(
            form.hidden_changes() for form in (self.form, self.extras, self.cleaning, *[self.optics] * self.modelled)
        )
        self.advanced.setText("Advanced" + f" ({hidden} changed)" * bool(hidden))
        self.changed.emit()
