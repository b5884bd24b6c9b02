"""Telling the user of an old recipe where it now gives something else."""

from clearstack.methods.base import Method
from clearstack.model.findings import Findings
from clearstack.pipeline.plan import ChannelPlan


def changes_since_version_1(asked: Method, plan: ChannelPlan, found: Findings) -> list[str]:
    """A warning if the result is not the one that the recipe gave when it was saved."""
    causes = []
    if plan.cone:
        causes.append("the PSF now has its whole cone")
    if found.values.keys() & {"hot_pixels", "flicker", "bleaching", "blank", "dark_planes"}:
        causes.append("faults of the camera or the lamp are now corrected")
    if plan.method and plan.method.model_dump(exclude_none=True) != asked.model_dump(exclude_none=True):
        causes.append("open settings are now chosen in another way")
    if not causes:
        return []
    return [
        f"This version 1 recipe gives another result than it did: {', and '.join(causes)}. "
        "Do not mix old and new results in one comparison."
    ]
