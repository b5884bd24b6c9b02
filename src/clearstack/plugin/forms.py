"""Forms of magicgui widgets, generated from the settings classes.

Numbers are typed as text: a spin box cannot be left empty for "automatic", and it rounds 0.0005 to 0.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFormLayout, QHBoxLayout, QLabel, QLayout, QSizePolicy, QVBoxLayout, QWidget

from clearstack.model.errors import InputError
from clearstack.model.settings import Parameter

_SLIDER_STEPS = 100


def row(*parts: Any, stretch: int = 0) -> QWidget:
    """Widgets side by side; the one at `stretch` takes the spare width."""
    return _boxed(QHBoxLayout, parts, stretch)


def column(*parts: Any, stretch: int | None = None) -> QWidget:
    """Widgets one above the other. The one at `stretch`, or else a gap at the end, takes the spare height."""
    return _boxed(QVBoxLayout, parts, stretch)


def _boxed(kind: type[QHBoxLayout | QVBoxLayout], parts: Iterable[Any], stretch: int | None) -> QWidget:
    box = QWidget()
    layout = tight(kind(box))
    for at, part in enumerate(parts):
        layout.addWidget(getattr(part, "native", part), int(at == stretch))
    if stretch is None:
        layout.addStretch()
    return box


def tight(layout: Any) -> Any:
    assert isinstance(layout, QLayout)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    return layout


def labelled(rows: Mapping[str, Any], parent: QWidget | None = None) -> QWidget:
    """A label beside each widget. Labels have one width, so that forms line up one above the other."""
    box = parent or QWidget()
    layout = tight(QFormLayout(box))
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for text, part in rows.items():
        label, native = QLabel(text), getattr(part, "native", part)
        label.setMinimumWidth(120)
        label.setToolTip(native.toolTip())
        layout.addRow(label, native)
    return box


def show_row(part: Any, shown: bool) -> None:
    """Show or hide a widget of `labelled`, with its label."""
    native = getattr(part, "native", part)
    native.parentWidget().layout().setRowVisible(native, shown)


def shrinkable(widget: Any) -> Any:
    """Keep a widget's longest text from widening the dock."""
    native = getattr(widget, "native", widget)
    native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    native.setMinimumWidth(60)
    return widget


def parse_numbers(text: str, label: str, several: bool) -> tuple[float, ...]:
    """A decimal comma is understood where it cannot be a separator: alone, or between values that spaces part."""
    if not several or (re.search(r"\d,\d", text) and re.search(r"[\s;]", text.strip()) and "." not in text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    try:
        values = tuple(float(part) for part in re.split(r"[\s,;×x]+", text.strip(" ,")))
    except ValueError:
        values = ()
    if not values or (len(values) > 1 and not several):
        raise InputError(f"{label} cannot be {text!r}. Type a number, such as 0.5.")
    return values


def format_numbers(value: Any) -> str:
    return (
        "" if value is None else ", ".join(f"{each:.7g}" for each in (value if isinstance(value, tuple) else [value]))
    )


class Field(QWidget):
    """One parameter's editor, with a logarithmic slider for a weight and a word on where its value is from."""

    changed = Signal()

    def __init__(self, parameter: Parameter, blank: str = "automatic") -> None:
        super().__init__()
        self.parameter, self.origin, self._sliding = parameter, QLabel(), False
        self.slider: widgets.Slider | None = None
        self.origin.setEnabled(False)
        self.origin.hide()
        self.editor: Any
        if parameter.choices or (parameter.kind is bool and parameter.optional):
            options: list[tuple[str, Any]] = [(name, name) for name in parameter.choices] or [
                ("yes", True),
                ("no", False),
            ]
            options = [(blank, "")] * parameter.optional + options
            self.editor = widgets.create_widget(
                widget_type="ComboBox", options={"choices": options}, value=options[0][1]
            )
        elif parameter.kind is bool:
            self.editor = widgets.create_widget(False)
        else:
            self.editor = widgets.create_widget("")
            self.editor.native.setPlaceholderText(blank if parameter.optional else format_numbers(parameter.default))
        layout = tight(QHBoxLayout(self))
        layout.addWidget(shrinkable(self.editor).native, 2)
        if parameter.log:
            self.slider = widgets.Slider(min=0, max=_SLIDER_STEPS, readout=False)
            self.slider.changed.connect(self._slid)
            layout.addWidget(shrinkable(self.slider).native, 2)
        layout.addWidget(self.origin)
        self.setToolTip(parameter.description + (f" In {parameter.unit}." if parameter.unit not in ("", "×") else ""))
        self.editor.tooltip = self.toolTip()
        self.value = parameter.default
        self.editor.changed.connect(self._edited)

    @property
    def label(self) -> str:
        return self.parameter.label + f" ({self.parameter.unit})" * bool(self.parameter.unit)

    @property
    def value(self) -> Any:
        return self.parse(self.editor.value)

    @value.setter
    def value(self, value: Any) -> None:
        plain = self.parameter.kind in (bool, str)
        self.editor.value = ("" if value is None else value) if plain else format_numbers(value)

    def parse(self, raw: Any) -> Any:
        """The value for what the editor holds."""
        parameter = self.parameter
        if raw == "" or (isinstance(raw, str) and not raw.strip()):
            return None if parameter.optional else parameter.default
        if parameter.kind in (bool, str):
            return raw
        values = parse_numbers(raw, parameter.label, parameter.per_axis)
        return values if len(values) > 1 else values[0]

    def set_blank(self, text: str) -> None:
        """Say what holds while the field is empty."""
        if self.parameter.choices:
            self.editor.native.setItemText(0, f"({text})")
        else:
            self.editor.native.setPlaceholderText(text)

    def set_origin(self, text: str) -> None:
        self.origin.setText(text)
        self.origin.setFixedWidth(50)
        self.origin.show()

    def _slid(self, position: int) -> None:
        assert self.parameter.log
        low, high = self.parameter.log
        self._sliding = True
        self.value = float(f"{low * (high / low) ** (position / _SLIDER_STEPS):.2g}")
        self._sliding = False

    def _edited(self) -> None:
        if self.slider and self.parameter.log and not self._sliding:
            low, high = self.parameter.log
            try:
                share = math.log(max(self.value or low, low) / low) / math.log(high / low)
                with self.slider.changed.blocked():
                    self.slider.value = round(_SLIDER_STEPS * min(share, 1))
            except ValueError:
                pass  # Half-typed text moves nothing; it is reported when the value is used.
        self.changed.emit()


class Form(QWidget):
    """The fields of some parameters. The advanced ones are in `advanced`, for the owner to fold away."""

    changed = Signal()

    def __init__(self, parameters: Mapping[str, Parameter], blank: str = "automatic") -> None:
        super().__init__()
        self.fields = {name: Field(parameter, blank) for name, parameter in parameters.items()}
        labelled({field.label: field for field in self.fields.values() if not field.parameter.advanced}, self)
        self.advanced = labelled({field.label: field for field in self.fields.values() if field.parameter.advanced})
        for field in self.fields.values():
            field.changed.connect(self.changed)

    def values(self) -> dict[str, Any]:
        return {name: field.value for name, field in self.fields.items()}

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Fields that `values` lacks go back to their defaults. One `changed` is emitted."""
        blocked = self.blockSignals(True)
        for name, field in self.fields.items():
            field.value = values.get(name, field.parameter.default)
        self.blockSignals(blocked)
        self.changed.emit()

    def show_all(self, shown: bool) -> None:
        self.setVisible(shown)
        self.advanced.setVisible(shown)
