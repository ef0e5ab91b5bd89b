"""The public interface is kept for good, and imports point one way."""

import ast
import inspect
import json
import subprocess
import sys
import tomllib
from pathlib import Path
from pkgutil import walk_packages

import projsel as ps

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("data") / "signatures.json"
LAYERS = [
    {
        "arrays",
        "errors",
        "records",
        "files",
        "display",
        "figures",
        "runtime",
        "archive",
        "_version",
    },
    {"families"},
    {"design"},
    {"solver"},
    {"mixed"},
    {"reference_models"},
    {"projection"},
    {"search"},
    {"inference"},
    {"plots", "report", "storage", "tables", "submodel", "projecting", "selection", "selecting"},
    {"cli", "__init__", "__main__"},
]


def signature(member):
    if not callable(member):
        return "attribute"
    parameters = inspect.signature(member).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def public_signatures():
    found, names = {}, {name: getattr(ps, name) for name in ps.__all__}
    names |= {f"selectors.{name}": getattr(ps.selectors, name) for name in ps.selectors.__all__}
    for name, value in names.items():
        if inspect.isfunction(value) or name in ("Prior", "Latent"):
            found[name] = signature(value)
        elif inspect.isclass(value) and not issubclass(value, Exception):
            members = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
            for member in sorted(each for each in members if not each.startswith("_")):
                found[f"{name}.{member}"] = signature(getattr(value, member, None))
    return found


def test_public_signatures_are_pinned():
    assert public_signatures() == json.loads(PINNED.read_text())


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_one_way_and_only_references_import_pymc():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for folder in ("projsel", "reference_models", "search"):
        for path in (ROOT / folder).rglob("*.py"):
            own = folder if folder != "projsel" else Path(path.relative_to(ROOT).parts[1]).stem
            for top, *rest in (module.split(".") for module in imports_of(path)):
                if top == "projsel":
                    assert height[rest[0] if rest else "__init__"] <= height[own], (path, rest)
                assert top not in ("pymc", "bambi", "nutpie") or own == "reference_models", path


def test_no_public_name_imports_pymc():
    code = "import sys; from projsel import *; sys.exit('pymc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_wheel_lists_every_package():
    root = Path(__file__).parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = [name for _, name, is_package in walk_packages(ps.__path__, "projsel.") if is_package]
    assert sorted(listed["packages"]) == sorted(["projsel", *found])
