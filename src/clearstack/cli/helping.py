"""Help in two lengths: the common flags for -h, and all of them for --help-all."""

import re
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

#: What every command and group is made with.
SETTINGS: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"], "max_content_width": 110},
}
# What the short help shows, of a command that has a long one.
_COMMON = frozenset(
    """output dtype overwrite report microscope na emission immersion_index modality sample_index spacing psf
    refine_psf skip method iterations tv recipe memory device diameter channel fit picture preset_name source
    channel_names help_all""".split()  # noqa: SIM905
)


def _show_all(context: typer.Context, wanted: bool) -> None:
    if wanted:
        context.meta["help_all"] = True
        print(context.get_help())
        raise typer.Exit


HelpAll = Annotated[bool, typer.Option("--help-all", callback=_show_all, is_eager=True, help="Show every flag.")]


class Command(TyperCommand):
    """Lists flags under their headings. A paragraph of the docstring that begins "Examples:" goes last, unwrapped."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        about, _, examples = (self.help or "").partition("Examples:")
        options: list[Any] = [each for each in self.params if each.param_type_name == "option"]
        short = not ctx.meta.get("help_all") and any(each.name == "help_all" for each in options)
        arguments = [each.metavar or str(each.name).upper() for each in self.params if each not in options]
        formatter.write_usage(ctx.command_path, " ".join([*arguments, "[OPTIONS]"]))
        formatter.write_paragraph()
        formatter.write_text(about.strip())
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in options:
            if not short or option.name in _COMMON:
                sections.setdefault(option.rich_help_panel or "Options", []).append(_row(option, short))
        sections.setdefault("Options", []).append(("-h, --help", "Show this help."))
        for title, rows in sorted(sections.items(), key=lambda section: section[0] == "Options"):
            with formatter.section(title):
                formatter.write_dl(rows, col_max=26)
        if examples:
            with formatter.section("Examples"):
                formatter.write("".join(f"  {line.strip()}\n" for line in examples.strip().splitlines()))


def _row(option: Any, short: bool) -> tuple[str, str]:
    names = sorted(option.opts, key=len) + option.secondary_opts * (not short)
    sentences = re.split(r"(?<=\.) (?=[A-Z])", option.help)
    if short:
        sentences[1:] = [sentence for sentence in sentences[1:] if sentence.startswith("One of")]
    return ", ".join(names) + ("" if option.is_flag else f" {option.metavar or option.name.upper()}"), " ".join(
        sentences
    )
