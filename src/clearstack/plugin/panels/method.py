"""The settings of a method."""

from dataclasses import replace

from clearstack.methods.base import Method
from clearstack.methods.blind import Blind
from clearstack.methods.rltv import RLTV
from clearstack.plugin.widgets.forms import Form


class MethodForm(Form):
    """A method's fields. A blind one also has those of the RL-TV that it ends with, among the advanced."""

    def __init__(self, method: type[Method]) -> None:
        inner = RLTV.parameters() if issubclass(method, Blind) else {}
        super().__init__(method.parameters() | {name: replace(each, advanced=True) for name, each in inner.items()})
        self._method, self._inner = method, set(inner)

    def method(self) -> Method:
        values = self.values()
        inner = {name: values.pop(name) for name in self._inner}
        return self._method(**values, **({"restoration": RLTV(**inner)} if inner else {}))

    def set_method(self, method: Method) -> None:
        self.set_values(dict(method) | (dict(method.restoration) if isinstance(method, Blind) else {}))
