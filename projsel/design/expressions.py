"""Evaluate the expressions in a formula. Only the functions listed here can be called."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.design.frames import as_spelt_in, has_order, is_numeric, level_codes, level_name
from projsel.design.suspects import fix_for, stray_words
from projsel.design.syntax import Node
from projsel.errors import InputError, listing, nearest

ELEMENTWISE: dict[str, np.ufunc] = {
    "abs": np.abs,
    "asin": np.arcsin,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "power": np.power,
    "sin": np.sin,
    "square": np.square,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
FACTORS = ("C", "factor", "as.factor", "ordered", "relevel")
BASES = ("poly", "bs", "ns")
SMOOTHS = ("s", "te")
_MOST_DIGITS = 100
_STANDARDISING = ("center", "scale", "standardize")
_OTHERS = ("I", "ifelse", "as.numeric", "as.integer", "offset", "cbind")
FUNCTIONS = (*ELEMENTWISE, *FACTORS, *BASES, *SMOOTHS, *_STANDARDISING, *_OTHERS)

_ARITHMETIC: dict[str, Callable[..., Any]] = {"+": np.add, "*": np.multiply, "/": np.divide}
_ARITHMETIC |= {"^": np.power, "%%": np.mod, "&": np.logical_and, "|": np.logical_or}
_ORDERINGS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}

Moments = dict[str, tuple[float, float]]
"""The mean and standard deviation that each ``scale()`` met first, kept for new data."""


def constant(node: Node, call: Node) -> Any:
    """Return the value of an option written in a formula."""
    if node.kind == "number":
        is_whole = node.value.isdigit() and len(node.value) <= _MOST_DIGITS
        return int(node.value) if is_whole else float(node.value)
    if node.kind == "sign" and node.children[0].kind == "number":
        return -constant(node.children[0], call)
    if node.kind in ("text", "flag"):
        return node.value if node.kind == "text" else node.value == "True"
    if node.kind == "name" and node.value in ("T", "F"):
        return node.value == "T"
    if node.is_call("c"):
        return tuple(constant(child, call) for child in node.children)
    raise InputError(f"In {call}, {node} must be written out as a number or quoted text.")


def options(call: Node, positional: tuple[str, ...] = (), **defaults: Any) -> dict[str, Any]:
    """Read the options that follow a call's first argument."""
    if not 1 <= len(call.arguments) <= 1 + len(positional):
        raise InputError(f"{call} has the wrong number of arguments.")
    given = dict(zip(positional, call.arguments[1:], strict=False)) | call.keywords
    for name in given.keys() - defaults.keys():
        raise InputError(f"{call.value}() has no option {name!r}, in {call}.")
    return defaults | {name: constant(node, call) for name, node in given.items()}


def _number_options(call: Node, positional: tuple[str, ...], **defaults: Any) -> dict[str, Any]:
    chosen = options(call, positional, **defaults)
    if not all(isinstance(value, int | float) for value in chosen.values()):
        raise InputError(f"The options of {call} must be numbers.")
    return chosen


def _leading_levels(call: Node) -> list[str]:
    """Return the levels that a factor's ``ref=`` or ``levels=`` puts first."""
    given = [call.keywords.get("ref"), *call.arguments[1:], call.keywords.get("levels")]
    written = [n for n in given if n and (n.kind in ("text", "number") or n.is_call("c"))]
    values = (constant(node, call) for node in written)
    return [
        level_name(v) for value in values for v in (value if isinstance(value, tuple) else [value])
    ]


def _lists_levels(call: Node) -> bool:
    return "levels" in call.keywords or any(each.is_call("c") for each in call.arguments[1:])


def _factor(call: Node, values: pd.Series) -> pd.Series:
    """Return the values as a categorical. ``ordered()`` keeps listed levels that have no row."""
    codes, names = level_codes(values)
    first = as_spelt_in(names, _leading_levels(call))
    if call.value != "ordered" or not _lists_levels(call):
        first = [level for level in first if level in names]
    elif unlisted := [name for name in names if name not in first]:
        raise InputError(f"The levels in {call} leave out {listing(unlisted)}. Add them.")
    order = pd.Index(list(dict.fromkeys([*first, *names])))
    is_listed = _lists_levels(call) and set(names) <= set(first)
    is_ordered = is_listed or (list(order) == names and has_order(values))
    factor = pd.Categorical.from_codes(codes, pd.Index(names))
    return pd.Series(factor.set_categories(order, ordered=is_ordered), values.index)


def inside_factors(node: Node) -> Node:
    """Return ``y`` for ``ordered(y)``, ``C(factor(y))`` and the like."""
    if node.kind == "parentheses":
        return inside_factors(node.children[0])
    is_factor = node.is_call(*FACTORS) and node.arguments
    return inside_factors(node.arguments[0]) if is_factor else node


def evaluate(node: Node, frame: pd.DataFrame, moments: Moments) -> pd.Series:
    """Return an expression's values, which may be numbers or levels."""
    if node.kind == "name":
        return frame[node.value]
    if node.kind == "parentheses" or (
        node.is_call("I") and len(node.arguments) == len(node.children) == 1
    ):
        return evaluate(node.children[0], frame, moments)
    if node.is_call(*FACTORS) and node.arguments:
        return _factor(node, evaluate(node.arguments[0], frame, moments))
    if node.kind in ("number", "text", "flag"):
        return pd.Series(constant(node, node), frame.index)
    with np.errstate(all="ignore"):
        return pd.Series(_compute(node, frame, moments), frame.index)


def _compute(node: Node, frame: pd.DataFrame, moments: Moments) -> Any:
    if node.is_operator("==", "!="):
        left, right = (evaluate(side, frame, moments) for side in node.children)
        if not (left.dtype.kind in "biuf" and right.dtype.kind in "biuf"):
            left, right = (side.astype(object).map(level_name) for side in (left, right))
        return (left.to_numpy() == right.to_numpy()) == (node.value == "==")
    if node.is_operator("%in%"):
        codes, names = level_codes(evaluate(node.children[0], frame, moments))
        listed = constant(node.children[1], node)
        listed = listed if isinstance(listed, tuple) else (listed,)
        return np.isin(names, [level_name(each) for each in listed])[codes]
    function = node.value.removeprefix("np.") if node.kind == "call" else None
    if function is not None and function not in FUNCTIONS:
        raise InputError(
            f"A formula cannot call {node.value}(). {nearest(function, FUNCTIONS)} "
            "For anything else, compute the column first."
        )
    if function in (*BASES, *SMOOTHS):
        raise InputError(f"{node} is a term of its own, and cannot be used inside an expression.")
    if function is not None and not node.arguments:
        raise InputError(f"{node} has the wrong number of arguments: name a column in it.")
    arguments = node.arguments[:1] if function in _STANDARDISING else node.arguments
    operands = [numeric(child, frame, moments) for child in arguments]
    if function == "ifelse" and len(operands) == len(node.children) == 3:
        return np.where(operands[0] != 0, operands[1], operands[2])
    if node.kind == "sign":
        return -operands[0]
    if node.is_operator(*_ARITHMETIC, *_ORDERINGS):
        return reduce((_ARITHMETIC | _ORDERINGS)[node.value], operands)
    if function == "log" and len(node.children) == 2:
        return np.log(operands[0]) / np.log(_number_options(node, ("base",), base=math.e)["base"])
    if function in ELEMENTWISE:
        if node.keywords or len(operands) != ELEMENTWISE[function].nin:
            raise InputError(f"{node} has the wrong number of arguments.")
        return ELEMENTWISE[function](*operands)
    if function in _STANDARDISING:
        wanted = _number_options(node, ("center", "scale"), center=True, scale=function != "center")
        if str(node) not in moments:
            moments[str(node)] = float(operands[0].mean()), float(operands[0].std(ddof=1))
        mean, sd = moments[str(node)]
        centre = mean if wanted["center"] is True else wanted["center"]
        return (operands[0] - centre) / (sd if wanted["scale"] is True else wanted["scale"] or 1)
    if function in ("as.numeric", "as.integer") and len(operands) == 1:
        return operands[0] if function == "as.numeric" else np.trunc(operands[0])
    raise InputError(f"{node} has the wrong arguments, or cannot be used inside an expression.")


def numeric(node: Node, frame: pd.DataFrame, moments: Moments) -> Floats:
    """Return an expression's values as finite numbers; True counts as 1."""
    values = evaluate(node, frame, moments)
    if not (is_numeric(values) or values.dtype.kind == "b"):
        problem = stray_words(values) or f"holds values such as {values.tolist()[0]!r}"
        raise InputError(
            f"{str(node)!r} must be numeric here, but it {problem}. {fix_for(problem)}."
        )
    numbers = values.to_numpy(dtype=float)
    bad = ~np.isfinite(numbers)
    if bad.any():
        raise InputError(
            f"{str(node)!r} is infinite or undefined in {bad.sum()} of {len(bad)} rows, first in "
            f"row {frame.index[bad].tolist()[0]!r}. Correct or remove those rows, or use another "
            "transformation."
        )
    return numbers
