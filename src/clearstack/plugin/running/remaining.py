"""How long a run still takes."""

from clearstack.model.progress import Update

# Until a run has taken this long, an estimate would only flicker.
_SECONDS_BEFORE_ESTIMATES = 2


class Remaining:
    """Tuning is timed for each channel, since it has no known length, and the rest by its share of the work."""

    def __init__(self, now: float) -> None:
        self._started = self._last = now
        self._tuning = self._solving = self._solved = 0.0
        self._share: float | None = None

    def note(self, update: Update, now: float) -> str:
        """Take in an update, and put the time that remains into words."""
        elapsed, self._last = now - self._last, now
        if update.tuning or self._share is None:
            self._tuning += elapsed
        else:
            self._solving += elapsed
            self._solved += max(update.share - self._share, 0)
        self._share = None if update.tuning else update.share
        if now - self._started < _SECONDS_BEFORE_ESTIMATES:
            return ""
        if not self._solved:
            return f"{_duration(now - self._started)} so far"
        to_tune = self._tuning / (update.channel + 1) * (update.channels - update.channel - 1)
        return f"about {_duration(self._solving / self._solved * (1 - update.share) + to_tune)} left"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(round(seconds), 1) if seconds < 20 else 5 * round(seconds / 5)} s"
    return f"{round(seconds / 60)} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
