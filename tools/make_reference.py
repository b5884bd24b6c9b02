"""Write the tables of settings in docs/reference.md from the settings classes."""

from pathlib import Path

from clearstack import Optics, Recipe
from clearstack.methods.registry import METHODS
from clearstack.model.cleaning import Cleaning

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MARK = "<!-- tools/make_reference.py writes the rest. -->\n"


def page():
    lines = [PAGE.read_text("utf-8").partition(MARK)[0] + MARK]
    for settings in (Optics, Recipe, Cleaning, *METHODS.values()):
        lines += [f"### {settings.__name__}\n", "| Setting | Default | Meaning |", "|---|---|---|"]
        for name, field in settings.parameters().items():
            choices = f" One of {', '.join(f'`{each}`' for each in field.choices)}." * bool(field.choices)
            unit = f" ({field.unit})" * bool(field.unit)
            lines.append(f"| `{name}`{unit} | `{field.default}` | {field.description}{choices} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
