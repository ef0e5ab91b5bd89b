"""Expand the right side of a formula into products of variables, group bars and offsets."""

from dataclasses import dataclass, field
from typing import NamedTuple

from projsel.design.syntax import Node
from projsel.errors import InputError

MAX_TERMS = 20_000

Product = tuple[Node, ...]
"""An interaction of variables; a main effect has one."""


class Bar(NamedTuple):
    """``(effects | grouping)``, for one grouping factor."""

    intercept: bool
    effects: list[Product]
    grouping: Product
    correlated: bool


@dataclass
class Expansion:
    """What a sum of terms amounts to."""

    intercept: bool | None = None  # None: the formula does not say
    products: dict[frozenset[Node], Product] = field(default_factory=dict)
    bars: list[Bar] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)

    def add(self, other: "Expansion") -> None:
        for key, product in other.products.items():
            self.products.setdefault(key, product)
        self.bars += other.bars
        self.offsets += [offset for offset in other.offsets if offset not in self.offsets]
        if other.intercept is not None:
            self.intercept = other.intercept

    def in_order(self) -> list[Product]:
        """Return the products, main effects first."""
        return sorted(self.products.values(), key=len)


def _of(products: list[Product]) -> Expansion:
    expansion = Expansion()
    for product in products:
        expansion.products.setdefault(frozenset(product), product)
    return expansion


def _cross(left: list[Product], right: list[Product], node: Node) -> list[Product]:
    if len(left) * len(right) > 10 * MAX_TERMS:
        raise InputError(f"{node} expands to more than the limit of {MAX_TERMS:,} terms.")
    crossed = _of([tuple(dict.fromkeys(a + b)) for a in left for b in right])
    return list(crossed.products.values())


def _plain(node: Node, within: Node, dot: list[Node]) -> list[Product]:
    expansion = expand(node, dot)
    if expansion.bars or expansion.offsets:
        raise InputError(
            f"Group terms and offsets cannot be used inside {within}. Add them on their own, "
            "as in y ~ x + (x | g) + offset(log(exposure))."
        )
    return list(expansion.products.values())


def _interaction(node: Node, dot: list[Node]) -> Expansion:
    left = _plain(node.children[0], node, dot)
    if node.value == "^":
        power = node.children[1]
        if power.kind != "number" or not power.value.isdigit() or int(power.value) < 1:
            raise InputError(f"The power in {node} must be a whole number; for arithmetic use I().")
        if len(left) == 1 and int(power.value) > 1:
            raise InputError(
                f"In a formula {node} means only {node.children[0]}. "
                f"Write I({node}) for the power, or poly({node.children[0]}, {power})."
            )
        products = left
        for _ in range(min(int(power.value), len(left)) - 1):
            products = _cross(products, left, node)
        return _of(left + products)
    right = _plain(node.children[1], node, dot)
    if not (left and right):
        raise InputError(f"{node} needs a term on each side. For arithmetic, write I({node}).")
    if node.value == "/":
        outer = tuple(dict.fromkeys(variable for product in left for variable in product))
        return _of(left + _cross([outer], right, node))
    crossed = _cross(left, right, node)
    return _of(left + right + crossed if node.value == "*" else crossed)


def _bars(node: Node, dot: list[Node]) -> Expansion:
    effects, grouping = node.children
    if effects.is_operator("|", "||"):
        raise InputError(
            f"({node}) is not supported: effects cannot be correlated across terms by an id. "
            f"Write ({effects.children[0]} | {grouping})."
        )
    varying = _plain(effects, node, dot)
    intercept = expand(effects, dot).intercept is not False
    groupings = _plain(grouping, node, [])
    if not groupings or not (varying or intercept):
        raise InputError(f"({node}) needs an effect before the bar and a column after it.")
    varying.sort(key=len)
    return Expansion(bars=[Bar(intercept, varying, by, node.value == "|") for by in groupings])


def _sum(node: Node, dot: list[Node]) -> Expansion:
    total = Expansion()
    for child in node.children:
        if child.kind == "sign" and child.children[0].kind != "number":
            for product in _plain(child.children[0], child, dot):
                if total.products.pop(frozenset(product), None) is None and len(product) == 1:
                    raise InputError(f"{product[0]} cannot be removed: it is not in the formula.")
        else:
            total.add(expand(child, dot))
    return total


def expand(node: Node, dot: list[Node]) -> Expansion:
    """Apply the formula operators; ``dot`` lists what ``.`` stands for."""
    if node.kind == "parentheses":
        inner = node.children[0]
        return _bars(inner, dot) if inner.is_operator("|", "||") else expand(inner, dot)
    if node.is_operator("+"):
        return _sum(node, dot)
    if node.is_operator("*", ":", "/", "^", "%in%"):
        expansion = _interaction(node, dot)
        if node.value in "*^" and expand(node.children[0], dot).intercept is False:
            expansion.intercept = False
        return expansion
    if node.is_operator("|", "||"):
        raise InputError(f"A group term needs its own parentheses, as in x + (1 | g); got {node}.")
    if node.kind == "dot":
        if not dot:
            raise InputError("'.' stands for no column here. Name the terms.")
        return _of([(column,) for column in dot])
    if str(node) in ("1", "0", "-1"):
        return Expansion(intercept=str(node) == "1")
    if node.is_call("offset") and len(node.children) == 1:
        return Expansion(offsets=[node.children[0]])
    if node.kind in ("name", "call"):
        return _of([(node,)])
    raise InputError(f"{node} is not a term. For arithmetic or a comparison, write I({node}).")
