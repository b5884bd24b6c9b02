import re

import numpy as np

import clearstack as cs
from clearstack.quality.simulate import SPACING, WIDEFIELD
from tests.support.images import scene


def test_a_report_is_one_page_with_everything_and_text_stays_text(tmp_path):
    stack = cs.Stack(
        np.stack([100 * scene((6, 24, 24))] * 2), "CZYX", SPACING, (WIDEFIELD,) * 2, ("<script>a & b", "é")
    )
    result = cs.run(stack, cs.Recipe(method=cs.RLTV(iterations=4, tv=0.001), sharpen=cs.Warp()))
    page = cs.write_report(tmp_path / "report.html", stack, result).read_text("utf-8")
    for words in (
        "Before, XY",
        "After, XZ",
        "PSF, XZ",
        "<svg",
        "iterations 4",
        "TV weight 0.001",
        "NA 1.3",
        "Dey N",
        "Gibson",
        "Krylov",
        "&lt;script&gt;a &amp; b",
    ):
        assert words in page
    assert "<script" not in page and all(
        link.startswith(("data:", "#")) for link in re.findall(r"(?:src|href)=['\"](.*?)['\"]", page)
    )
