"""Write api.md from the docstrings; `make docs` runs this."""

import inspect
import re
from pathlib import Path

import projsel as ps

SECTION = re.compile(r"^(\w+)\n-+\n", re.M)
BUILT_BY_USERS = ("Latent", "Prior")


def _markdown(docstring):
    summary, *sections = SECTION.split(docstring.replace("``", "`"))
    parts = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.replace('  # doctest: +SKIP', '').strip()}\n```")
            continue
        entries = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body, re.M)
        parts.append("\n".join(f"- `{name}`: {' '.join(text.split())}" for name, text in entries))
    return "\n\n".join(parts)


def _entry(level, name, value, shows_call):
    call = ""
    if shows_call:
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        call = f"`{name}{bare}`\n\n"
    return f"{'#' * level} {name}\n\n{call}{_markdown(inspect.getdoc(value) or '')}\n"


def render():
    names = {
        name: getattr(ps, name) for name in ps.__all__ if name not in ("__version__", "selectors")
    }
    names |= {f"selectors.{name}": getattr(ps.selectors, name) for name in ps.selectors.__all__}
    parts = ["# API reference\n\n`make docs` builds this page. Only these names are public.\n"]
    for name, value in sorted(names.items(), key=lambda item: inspect.isclass(item[1])):
        parts.append(_entry(2, name, value, inspect.isfunction(value) or name in BUILT_BY_USERS))
        if (
            inspect.isclass(value)
            and name not in BUILT_BY_USERS
            and not issubclass(value, Exception)
        ):
            for member, own in inspect.getmembers(value):
                described = inspect.isroutine(own) or isinstance(own, property)
                if described and not member.startswith("_"):
                    parts.append(_entry(3, f"{name}.{member}", own, callable(own)))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
