"""A data set, wherever its pixels lie."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from clearstack.io.scenes import Scene
from clearstack.io.source import Source


@dataclass(frozen=True)
class DataSet:
    #: The path that stands for all of it: its companion, or else its first file.
    head: Path
    files: Collection[Path]
    #: Reads a scene.
    read: Callable[[int], Source]
    #: Lists the scenes, where each can have files of its own.
    scenes: Callable[[], Sequence[Scene]] | None = None

    def scene_of(self, path: Path) -> int:
        """The first scene that has planes in this file."""
        scenes = self.scenes() if self.scenes and len(self.files) > 1 else ()
        for at, scene in enumerate(scenes):
            if any(getattr(item, "path", item) == path for item in scene.planes.values()):
                return at
        return 0
