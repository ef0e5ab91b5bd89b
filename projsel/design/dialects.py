"""Rewrite the spellings of mgcv and brms whose meaning depends on the data."""

from dataclasses import replace

import pandas as pd

from projsel.design.expressions import evaluate
from projsel.design.frames import is_numeric, select_columns
from projsel.design.syntax import Node
from projsel.errors import InputError


def _joined(nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else Node("operator", ":", (_joined(nodes[:-1]), nodes[-1]))


def _as_bar(call: Node, frame: pd.DataFrame) -> Node:
    """Write ``s(g, x, bs="re")`` as a group term; mgcv takes its arguments in any order."""
    arguments, own = list(call.arguments), select_columns(frame, call.columns())
    factors = [a for a in arguments if len(arguments) == 1 or not is_numeric(evaluate(a, own, {}))]
    if not factors or set(call.keywords) != {"bs"}:
        raise InputError(
            f"{call} needs a factor to group by, and no other option. "
            "Write it as a group term, such as (1 | g) or (0 + x | g)."
        )
    slopes, effects = [each for each in arguments if each not in factors], Node("number", "1")
    if slopes:
        effects = Node("operator", "+", (Node("number", "0"), _joined(slopes)))
    return Node("parentheses", "", (Node("operator", "|", (effects, _joined(factors))),))


def translate(node: Node, frame: pd.DataFrame) -> Node:
    """Return a formula's right side in projsel's own spelling."""
    if node.is_operator("+"):
        return replace(node, children=tuple(translate(each, frame) for each in node.children))
    if node.is_call("s") and node.keywords.get("bs") == Node("text", "re"):
        return _as_bar(node, frame)
    if node == Node("name", "Intercept") and "Intercept" not in frame.columns:
        return Node("number", "1")
    return node
