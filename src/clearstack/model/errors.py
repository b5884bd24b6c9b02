"""The errors that Clearstack raises on purpose."""


class InputError(ValueError):
    """An input that cannot be used. The message names the cause and the remedy."""


class MissingValuesError(InputError):
    """Values that neither the file nor the user gave. `names` are fields of `Optics`, or "spacing"."""

    def __init__(self, message: str, names: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.names = names


class ComputeError(Exception):
    """A run that could not finish.

    It is no RuntimeError, because napari's generator workers swallow those.
    """


class DeviceError(ComputeError):
    """The GPU failed or ran out of memory."""


class StoppedError(ComputeError):
    """The user stopped a run before it had an estimate to keep."""
