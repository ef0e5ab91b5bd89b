"""Build a design from a formula and data."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from projsel.design.algebra import MAX_TERMS, Bar, Expansion, Product, expand
from projsel.design.design import Design
from projsel.design.expressions import SMOOTHS
from projsel.design.frames import as_frame, complete_rows, select_columns
from projsel.design.response import learn_response
from projsel.design.smooths import learn_smooth, smooth_label, smooth_lines
from projsel.design.syntax import Node, parse_formula
from projsel.design.terms import FixedTerm, GroupTerm, Term
from projsel.design.variables import Categorical, Variable, learn_grouping, learn_variable
from projsel.errors import InputError
from projsel.families import Family, get_family

Learn = Callable[[Node], Variable]
Key = frozenset[Node]

_MOST_CELLS = 500_000_000  # of the terms' columns together: 4 GB


def _label(product: Product) -> str:
    return ":".join(map(str, product))


def _lower_order(product: Product, labels: Mapping[Key, str]) -> list[str]:
    subsets = (
        frozenset(subset)
        for size in range(len(product))
        for subset in itertools.combinations(product, size)
    )
    return [labels[subset] for subset in subsets if subset in labels]


def _coded(products: list[Product], intercept: bool, learn: Learn) -> list[tuple[Variable, ...]]:
    """Code each factor by contrasts if the term without it is in the model, else in full."""
    present = {frozenset(product) for product in products} | ({frozenset()} if intercept else set())
    coded = []
    for product in products:
        variables = []
        for node in product:
            if node.is_call(*SMOOTHS):
                raise InputError(
                    f"{node} cannot be part of an interaction or a group term. Write "
                    "s(x, by=g) for a curve in each level, or te(x, z) for a surface."
                )
            variable, margin = learn(node), frozenset(product) - {node}
            if isinstance(variable, Categorical) and margin not in present:
                variable = variable.fully_coded()
                if not margin:  # its levels now span the intercept
                    present.add(margin)
            variables.append(variable)
        coded.append(tuple(variables))
    return coded


def _blocks(bars: list[Bar]) -> dict[Key, tuple[Product, int]]:
    """Give each effect a covariance block: bars that share an effect share their block."""
    effects: dict[Key, tuple[Product, int]] = {}
    for number, bar in enumerate(bars):
        own = {frozenset(effect): effect for effect in [()] * bar.intercept + bar.effects}
        if bar.correlated:
            joined = {effects[key][1] for key in own if key in effects} - {-1}
            for key, (effect, block) in effects.items():
                effects[key] = effect, number if block in joined or key in own else block
        for key, effect in own.items():
            effects.setdefault(key, (effect, number if bar.correlated else -1))
    return effects


def _group_terms(
    bars: list[Bar], fixed: Mapping[Key, str], frame: pd.DataFrame, learn: Learn
) -> list[GroupTerm]:
    by_grouping: dict[Key, list[Bar]] = {}
    for bar in bars:
        by_grouping.setdefault(frozenset(bar.grouping), []).append(bar)
    terms = []
    for own_bars in by_grouping.values():
        grouping, blocks = learn_grouping(own_bars[0].grouping, frame), _blocks(own_bars)
        effects = sorted((effect for effect, _ in blocks.values()), key=len)
        labels = {frozenset(each): f"({_label(each) or 1} | {grouping.label})" for each in effects}
        for effect, variables in zip(effects, _coded(effects, False, learn), strict=True):
            key = frozenset(effect)
            own = [fixed[key]] if key in fixed else _lower_order(effect, fixed)
            needs = (*own, *_lower_order(effect, labels))
            terms.append(GroupTerm(labels[key], needs, variables, grouping, blocks[key][1]))
    return terms


def _terms(expansion: Expansion, frame: pd.DataFrame) -> list[Term]:
    learn: Learn = cache(lambda node: learn_variable(node, frame))
    products: dict[Key, Product] = {}
    smooths: dict[str, tuple[Node, list[Product]]] = {}
    for product in expansion.in_order():
        lines = [product]
        if len(product) == 1 and product[0].is_call(*SMOOTHS):
            lines = smooth_lines(product[0], frame, set(expansion.products))
            if smooths.setdefault(smooth_label(product[0]), (product[0], lines))[0] != product[0]:
                raise InputError(f"{smooth_label(product[0])} is in the formula twice. Keep one.")
        for line in lines:
            products.setdefault(frozenset(line), expansion.products.get(frozenset(line), line))
    if len(products) > MAX_TERMS:
        raise InputError(f"The formula has {len(products):,} terms; the limit is {MAX_TERMS:,}.")

    ordered = sorted(products.values(), key=len)
    labels = {frozenset(product): _label(product) for product in ordered}
    penalised = [
        learn_smooth(call, frame, tuple(labels[frozenset(line)] for line in lines))
        for call, lines in smooths.values()
    ]
    coded = _coded(ordered, expansion.intercept is not False, learn)
    fixed = [
        FixedTerm(_label(product), tuple(_lower_order(product, labels)), variables)
        for product, variables in zip(ordered, coded, strict=True)
    ]
    return [*fixed, *penalised, *_group_terms(expansion.bars, labels, frame, learn)]


def _as_column(name: str, values: Any, frame: pd.DataFrame) -> tuple[Node | None, pd.DataFrame]:
    """Return the column that an option names, adding it to the frame if it was given as numbers."""
    if values is None or isinstance(values, str):
        return (None if values is None else Node("name", values)), frame
    if isinstance(values, pd.Series) and frame.index.is_unique and values.index.is_unique:
        aligned = frame.index.isin(values.index).all()
        values = values.reindex(frame.index) if aligned else values
    if np.ndim(values) and np.shape(values) != (len(frame),):
        raise InputError(
            f"{name} has shape {np.shape(values)}, but the data have {len(frame)} rows. "
            "Give one number for each row, or the name of a column."
        )
    if not np.ndim(values):
        return Node("number", repr(float(values))), frame
    column = f"({name})"
    return Node("name", column), frame.assign(**{column: np.asarray(values)})


def _mentioned(expansion: Expansion) -> list[Node]:
    bars = [(*itertools.chain(*bar.effects), *bar.grouping) for bar in expansion.bars]
    nodes = itertools.chain(*expansion.products.values(), *bars, expansion.offsets)
    return [_without_options(node) for node in nodes]


def _without_options(node: Node) -> Node:
    """Drop options such as ``raw=T``, whose values are not columns."""
    kept = (each for each in node.children if each.kind != "keyword" or each.value == "by")
    return replace(node, children=tuple(map(_without_options, kept)))


def _check_size(terms: list[Term], n_rows: int) -> None:
    widths = {term.label: len(term.names()) for term in terms}
    if (cells := n_rows * sum(widths.values())) > _MOST_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The terms have {sum(widths.values()):,} dense columns on {n_rows:,} rows, which "
            f"needs about {8 * cells / 2**30:.1f} GiB. The widest is {widest!r}: make a factor "
            "with many levels a group term, as in (1 | g)."
        )


def build_design(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    trials: Any = None,
    missing: str = "error",
) -> Design:
    """Parse a formula, check the data, and freeze every term's encoding.

    ``weights`` and ``trials`` are each a column's name, or numbers for the rows.
    """
    family = get_family(family, link)
    left, right = parse_formula(formula)
    frame = original = as_frame(data)
    weights_node, frame = _as_column("weights", weights, frame)
    trials_node, frame = _as_column("trials", trials, frame)
    roles = [node for node in (left, weights_node, trials_node) if node is not None]

    # The dot leaves out columns that have another role, grouping factors and offsets included.
    spoken_for = list(roles)
    for part in right.children if right.is_operator("+") else [right]:
        if part.kind == "parentheses" and part.children[0].is_operator("|", "||"):
            spoken_for.append(part.children[0].children[1])
        elif part.is_call("offset"):
            spoken_for.append(part)
    taken = {name for node in spoken_for for name in node.columns()}
    removed = {n for p in right.children if p.kind == "sign" for n in p.columns()} - set(
        left.columns()
    )
    dot = [Node("name", name) for name in original.columns if name not in taken - removed]
    expansion = expand(right, dot)
    if frozenset([left]) in expansion.products:
        raise InputError(f"The response {str(left)!r} is also a term. Remove it from the right.")

    used = dict.fromkeys(n for node in [*roles, *_mentioned(expansion)] for n in node.columns())
    frame = complete_rows(select_columns(frame, list(used)), missing).copy()
    response = learn_response(
        left, frame, family, trials=trials_node, weights=weights_node, offsets=expansion.offsets
    )
    terms = _terms(expansion, frame)
    _check_size(terms, len(frame))
    intercept = expansion.intercept is not False
    design = Design(formula.strip(), family, response, intercept, tuple(terms), frame)
    if not design.observations.prior_weights.any():
        raise InputError("Every row has a weight of 0, or no trials.")
    for term in terms:
        design.matrix(term)  # bad values surface now, before any sampling
    return design
