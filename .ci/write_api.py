"""Write docs/api.md from the docstrings. As a hook of MkDocs, give the site their whole text."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import ttcg_jax

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
GROUPS = {
    "One solve": "minimize Result Status History Iterate Constraint Preconditioner manifolds",
    "Many solves": "multistart sweep sweep_sizes BatchResult SweepResult compare Comparison",
    "For other libraries": "ttcg scale_by_ttcg upgrade_state scipy_method numpyro_optimizer",
    "Parts": "methods line_searches restarts preconditioners problems",
}
# The short page explains the arguments or fields of these too.
EXPLAINED = ("minimize", "Result")
# Users make these. They only read the other classes.
MADE = ("Constraint", "Preconditioner", "Manifold", "Sphere", "Stiefel", "Grassmann", "Problem")
HEAD = "# API reference\n\nA name that is not here is private."
SHORT = "`help()` and the built site (`mkdocs serve`) have each docstring whole."
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:(?: {4}.*)?\n?)*)", re.M)


def signature(name: str, thing: Any) -> str:
    found = inspect.signature(thing)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = re.sub("=<.*?>", "=...", name + str(inspect.Signature(plain)))
    return "\n".join(["```py", *textwrap.wrap(text, 110, subsequent_indent="    "), "```"])


def entries(section: str) -> list[str]:
    """Each begins at the section's own indent."""
    found = re.split(r"\n(?= {4}\S)", section.rstrip())
    return [re.sub(r"^(\S+):", r"`\1`:", " ".join(entry.split())) for entry in found]


def first_sentence(text: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z`])", " ".join(text.split("\n\n")[0].split()))[0]


def described(name: str, thing: Any, is_whole: bool) -> list[str]:
    text = inspect.getdoc(thing) or ""
    blocks = [SECTION.sub("", text).strip() if is_whole else first_sentence(text)]
    for title, section in SECTION.findall(text):
        if is_whole:
            blocks += [f"**{title}**", "\n".join(f"- {entry}" for entry in entries(section))]
        elif name in EXPLAINED and title in ("Args", "Attributes"):
            blocks.append("\n".join(f"- {first_sentence(entry)}" for entry in entries(section)))
    return blocks


def members(thing: Any) -> dict[str, Any]:
    if inspect.ismodule(thing):
        return {name: getattr(thing, name) for name in thing.__all__}
    own = {k: v for kind in reversed(thing.__mro__[:-1]) for k, v in vars(kind).items()}
    return {
        name: member
        for name, member in own.items()
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
    }


def reference(name: str, thing: Any, is_whole: bool, level: int = 3) -> list[str]:
    blocks = [f"{'#' * level} {name}"]
    if inspect.isfunction(thing) or name in MADE:
        blocks.append(signature(name, thing))
    blocks += described(name, thing, is_whole)
    if thing is ttcg_jax.Status:
        return [*blocks, "[Statuses and guarantees](guarantees.md) lists them."]
    if not (inspect.ismodule(thing) or inspect.isclass(thing)):
        return blocks
    if is_whole:
        for member in members(thing).items():
            blocks += reference(*member, is_whole, level + 1)
        return blocks
    if name in ("methods", "line_searches", "restarts"):
        return [*blocks, "[Formulas](formulas.md) has each, with its arguments."]
    names = list(members(thing))
    if dataclasses.is_dataclass(thing) and name not in (*EXPLAINED, *MADE):
        names[:0] = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    return [*blocks, f"It has {', '.join(f'`{name}`' for name in names)}."] if names else blocks


def page(is_whole: bool) -> str:
    blocks = [HEAD if is_whole else f"{HEAD} {SHORT}"]
    for title, names in GROUPS.items():
        blocks.append(f"## {title}")
        for name in names.split():
            blocks += reference(name, getattr(ttcg_jax, name), is_whole)
    return "\n\n".join(filter(None, blocks)) + "\n"


def on_page_markdown(markdown: str, **context: Any) -> str:
    return page(is_whole=True) if context["page"].file.src_uri == PAGE.name else markdown


if __name__ == "__main__":
    PAGE.write_text(page(is_whole=False), encoding="utf-8")
