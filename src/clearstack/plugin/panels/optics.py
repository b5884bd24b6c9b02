"""The optics of each channel: the file's values, and what the user typed over them."""

from contextlib import suppress
from typing import Any

from clearstack.model.errors import InputError
from clearstack.model.optics import REQUIRED, Optics
from clearstack.model.stack import Stack
from clearstack.pipeline.plan import calibrated
from clearstack.pipeline.recipe import Recipe
from clearstack.plugin.widgets.forms import Form

# The objective is the same for all channels, so typing one of these fills it in for all.
_SHARED = set(Optics.parameters()) - {"emission", "excitation", "modality", "pinhole"}


class OpticsForm(Form):
    def __init__(self) -> None:
        super().__init__(Optics.parameters(), blank="not given")
        self._channel, self._loading = 0, False
        self._known: list[dict[str, Any]] = [{}]
        self._origins: dict[str, str] = {}
        #: What was typed for each channel, as the editors hold it: it may not be a number yet.
        self._typed: list[dict[str, Any]] = [{}]
        for name, field in self.fields.items():
            field.changed.connect(lambda name=name: self._edited(name))
        self.show_channel(0)

    def set_stack(self, stack: Stack, channel: int = 0) -> None:
        self._known, self._origins = [optics.given() for optics in stack.optics], dict(stack.origins)
        self._typed = [{} for _ in self._known]
        self.show_channel(channel)

    def set_recipe(self, stack: Stack, recipe: Recipe) -> None:
        shown = self._channel
        for channel, optics in enumerate(calibrated(stack, recipe).optics):
            self._typed[channel] = {}
            self.show_channel(channel)
            for name, value in optics.given().items():
                if value != self._known[channel].get(name):
                    self._loading, self.fields[name].value, self._loading = True, value, False
                    self._typed[channel][name] = self.fields[name].editor.value
        self.show_channel(shown)

    def show_channel(self, channel: int) -> None:
        self._channel, self._loading = min(max(channel, 0), len(self._known) - 1), True
        blocked = self.blockSignals(True)
        self.set_values(self._known[self._channel])
        for name, raw in self._typed[self._channel].items():
            self.fields[name].editor.value = raw
        self.blockSignals(blocked)
        self._loading = False
        self._annotate()

    def optics(self) -> Optics:
        """The channel that is shown."""
        return Optics(**self.values())

    def overrides(self) -> list[Optics]:
        """For each channel, the values that are not its file's."""
        overrides = []
        for channel, (known, typed) in enumerate(zip(self._known, self._typed, strict=True)):
            own = {name: value for name, value in known.items() if self._origins.get(f"{name}.{channel}") != "file"}
            overrides.append(Optics(**own | {name: self.fields[name].parse(raw) for name, raw in typed.items()}))
        return overrides

    def _edited(self, name: str) -> None:
        if self._loading:
            return
        for channel, typed in enumerate(self._typed):
            if channel == self._channel or name in _SHARED:
                typed[name] = self.fields[name].editor.value
        self._annotate()

    def _annotate(self) -> None:
        assumed: dict[str, Any] = {}
        with suppress(InputError):
            assumed = self.optics().assumed()
        known, typed = self._known[self._channel], self._typed[self._channel]
        for name, field in self.fields.items():
            if typed.get(name, "") != "":
                field.set_origin("user")
            elif name in known:
                field.set_origin(self._origins.get(f"{name}.{self._channel}", "user"))
            else:
                field.set_origin("missing" if name in REQUIRED else "default")
            # An emptied field falls back to the file's value, so that is what it shows.
            fallback = known.get(name, assumed.get(name))
            if field.parameter.optional:
                field.set_blank("needed" if fallback is None and name in REQUIRED else str(fallback or "not given"))
