"""Lay a set of terms out as the solver's arrays, and read its results on the data's scale."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from projsel.arrays import Bools, Floats, as_floats
from projsel.design import Design, FixedTerm, GroupTerm, SmoothTerm, Term
from projsel.design.limits import about_the_widest, term_width
from projsel.design.terms import INTERCEPT
from projsel.errors import InputError
from projsel.mixed.estimates import Estimates, GroupEstimates, SmoothEstimates
from projsel.solver import Problem, Structure
from projsel.solver.structure import BASELINE_CORRELATION

MAX_DENSE_COLUMNS = 5_000
_ALIASED = 1e-7  # of a standardised column's length, once the columns before it are taken out


@dataclass(frozen=True, eq=False)
class Component:
    """Coefficients that share a covariance: a grouping factor's, or one part of a smooth."""

    label: str
    terms: tuple[Term, ...]
    effects: list[str]  # what each of a level's coefficients multiplies
    coefficients: slice  # its place among the solver's, level by level
    to_data_scale: Floats  # takes a level's coefficients from the solver's scale to the data's


@dataclass(frozen=True, eq=False)
class Layout:
    """A submodel in the solver's terms.

    The solver sees orthogonal fixed columns and standardised group columns. Fixed columns that
    earlier ones already span are left out, and get a coefficient of 0. ``components`` lines up
    with the solver's; its first is ``None`` when there is no grouping factor.
    """

    design: Design
    terms: tuple[Term, ...]
    problem: Problem
    components: tuple[Component | None, ...]
    fixed_names: list[str]
    fixed_to_data_scale: Floats  # (fixed names, the solver's fixed columns)

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @property
    def fixed_columns(self) -> Floats:
        """The solver's fixed columns."""
        return self.structure.dense[:, self.structure.dense.shape[1] - self.structure.n_fixed :]

    @property
    def aliased(self) -> list[str]:
        """The fixed columns that were left out."""
        used = np.count_nonzero(self.fixed_to_data_scale, axis=1)
        return [name for name, kept in zip(self.fixed_names, used, strict=True) if not kept]

    def inestimable(self, loadings: Floats) -> Bools:
        """Say which combinations of the fixed coefficients, one a row, collinearity leaves open."""
        design, aliased = self.design, np.isin(self.fixed_names, self.aliased)
        if not aliased.any():
            return np.zeros(len(loadings), dtype=bool)
        raw = design.fixed_matrix(self.terms)
        sizes = np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), np.abs(raw[0]))
        root = np.sqrt(self.problem.weights)[:, None]  # rows of weight 0 identify nothing
        parts = np.linalg.lstsq(self.fixed_columns * root, raw[:, aliased] * root)[0]
        null = self.fixed_to_data_scale @ parts
        null[np.abs(null) * sizes[:, None] <= 1e-6 * sizes[aliased]] = 0.0
        null[aliased] = -np.eye(aliased.sum())
        leaks = np.abs(loadings @ null) > 1e-6 * np.abs(loadings) @ np.abs(null)
        return np.asarray(leaks.any(axis=1))

    def with_trends(self) -> tuple["Layout", Floats]:
        """Return the layout with each smooth's own line left in its penalised part.

        That is the same model, but maximum likelihood, unlike REML, depends on the split, and this
        is mgcv's. The matrix takes its smooths' coefficients to what they add to the fixed ones.
        """
        structure, weights = self.structure, self.problem.weights
        smooths = [own for own in self.components if own and isinstance(own.terms[0], SmoothTerm)]
        terms = [term for term in self.terms if isinstance(term, SmoothTerm)]
        if not any(term.trend for term in terms):
            return self, np.zeros((structure.dense.shape[1] - structure.n_fixed, structure.n_fixed))
        sizes = [size for term in terms for size in term.part_sizes]
        scales = np.repeat([own.to_data_scale[0, 0] for own in smooths], sizes)
        whole = np.hstack([replace(term, trend=None).matrix(self.design.data) for term in terms])
        trends = whole * scales - structure.dense[:, : len(scales)]
        shift = trends.T * (weights / weights.sum()) @ self.fixed_columns
        dense = structure.dense.copy()
        dense[:, : len(scales)] += self.fixed_columns @ shift.T
        problem = replace(self.problem, structure=structure._replace(dense=dense))
        return replace(self, problem=problem), shift

    def estimates(self, coefficients: Floats, covariance: Floats) -> Estimates:
        """Read coefficients and absolute covariances, each with draws on the first axis."""
        first_fixed = self.structure.n_coefficients - self.structure.n_fixed
        groups, smooths = {}, {}
        for index, component in enumerate(self.components):
            if component is None:
                continue
            scale, width = component.to_data_scale, len(component.effects)
            own = coefficients[:, component.coefficients].reshape(len(coefficients), -1, width)
            spread = scale @ covariance[:, index, :width, :width] @ scale.T
            if isinstance(term := component.terms[0], GroupTerm):
                groups[component.label] = GroupEstimates(
                    component.effects, term.grouping.levels, own @ scale.T, spread
                )
            else:
                smooths[component.label] = SmoothEstimates(
                    (own @ scale.T)[:, :, 0], np.sqrt(spread[:, 0, 0])
                )
        return Estimates(
            tuple(term.label for term in self.terms),
            self.fixed_names,
            coefficients[:, first_fixed:] @ self.fixed_to_data_scale.T,
            groups,
            smooths,
            self.design.family.n_predictors,
            BASELINE_CORRELATION * (self.design.family.n_predictors > 1),
        )


def standardise(columns: Floats, weights: Floats, centre: bool) -> tuple[Floats, Floats]:
    """Scale columns, and centre them on the first if that is an intercept.

    Returns the new columns, and the matrix that takes their coefficients back.
    """
    shares = weights / weights.sum()
    means = shares @ columns * centre
    means[:1] = 0.0
    centred = columns - means
    spread = np.sqrt(shares @ centred**2)
    constant = spread <= 1e-13 * np.abs(means)
    scale = np.where(constant, 0.0, 1 / np.where(constant, 1.0, spread))
    back = np.diag(scale)
    back[:1] -= means * scale
    return centred * scale, back


def from_data_scale(to_data_scale: Floats) -> Floats:
    """Invert a change of scale. The coefficient of a constant column is 0 on both."""
    return as_floats(np.linalg.inv(to_data_scale + np.diag(~to_data_scale.any(axis=0))))


def _orthogonalise(columns: Floats, weights: Floats, intercept: bool) -> tuple[Floats, Floats]:
    standard, back = standardise(columns, weights, intercept)
    rooted = standard * np.sqrt(weights / weights.sum())[:, None]
    kept = list(range(columns.shape[1]))
    upper = np.asarray(np.linalg.qr(rooted, mode="r"))
    if len(upper) < len(kept) or (np.abs(np.diag(upper)) < _ALIASED).any():
        basis, kept = np.empty((len(upper), 0)), []
        for index, column in enumerate(upper.T):
            for _ in range(2):  # twice is enough to stay orthogonal
                column = column - basis @ (basis.T @ column)
            if (length := np.linalg.norm(column)) >= _ALIASED:
                basis = np.column_stack([basis, column / length])
                kept.append(index)
        upper = np.asarray(np.linalg.qr(upper[:, kept], mode="r"))
    if not kept:
        return standard[:, kept], back[:, kept]
    inverse = solve_triangular(upper, np.diag(np.sign(np.diag(upper))), check_finite=False)
    return standard[:, kept] @ inverse, back[:, kept] @ inverse


def _factor_columns(
    design: Design, terms: list[GroupTerm], weights: Floats
) -> tuple[Floats, Floats, list[int]]:
    """Return a grouping factor's standardised columns, the way back, and its blocks' sizes."""
    columns, sizes = [], []
    for block in dict.fromkeys(term.block for term in terms):
        own = [term for term in terms if term.block == block]
        raw = np.hstack([design.matrix(term) for term in own])
        # Centring leaves the model as it is only under a full covariance with the intercept.
        columns.append(standardise(raw, weights, block >= 0 and not own[0].variables))
        sizes += [raw.shape[1]] if block >= 0 else [1] * raw.shape[1]
    back, first = np.zeros((sum(sizes), sum(sizes))), 0
    for _, own_back in columns:
        back[first : first + len(own_back), first : first + len(own_back)] = own_back
        first += len(own_back)
    return np.hstack([standard for standard, _ in columns]), back, sizes


def grouping_factors(terms: Iterable[Term]) -> list[list[GroupTerm]]:
    """Collect group terms by factor, the largest first and each one's terms block by block."""
    factors: dict[str, dict[int, list[GroupTerm]]] = {}
    for term in terms:
        if isinstance(term, GroupTerm):
            factors.setdefault(term.grouping.label, {}).setdefault(term.block, []).append(term)
    joined = [[term for own in blocks.values() for term in own] for blocks in factors.values()]
    return sorted(joined, key=_n_coefficients, reverse=True)


def _n_coefficients(factor: list[GroupTerm]) -> int:
    return len(factor[0].grouping.keys) * sum(len(term.names()) for term in factor)


def _fewer_columns(terms: list[Term]) -> str:
    """Name what takes most of the dense columns, and the fix."""
    groups = sum(_n_coefficients(factor) for factor in grouping_factors(terms)[1:])
    others = [term for term in terms if not isinstance(term, GroupTerm)]
    if groups >= sum(term_width(term) for term in others):
        return "Drop group slopes, or merge levels of the smaller factors."
    return about_the_widest(others)


def check_dense_columns(design: Design, terms: list[Term]) -> None:
    """Refuse a model whose dense part is too wide for the solver."""
    sizes = [_n_coefficients(factor) for factor in grouping_factors(terms)]
    n_fixed = sum(len(term.names()) for term in terms if isinstance(term, FixedTerm))
    dense = sum(sizes[1:]) + min(n_fixed, len(design.data))
    dense += sum(sum(term.part_sizes) for term in terms if isinstance(term, SmoothTerm))
    if dense > MAX_DENSE_COLUMNS:
        memory = 8 * dense * (6 * dense + 3 * sum(sizes[:1])) / 2**30
        raise InputError(
            f"Beside its largest grouping factor the model has {dense:,} dense columns, and the "
            f"limit is {MAX_DENSE_COLUMNS:,}: each fit would need about {memory:.1f} GiB. "
            + _fewer_columns(terms)
        )


def lay_out(design: Design, labels: Iterable[str] | None = None) -> Layout:
    """Arrange the terms with these labels, by default all, for the solver."""
    terms = list(design.terms) if labels is None else design.in_order(labels)
    check_dense_columns(design, terms)
    observations, n_rows = design.observations, len(design.data)
    weights = observations.prior_weights
    components: list[Component | None] = []
    table: list[tuple[int, int, int, int]] = []
    blocks: list[tuple[int, int, int]] = []
    values, codes, dense = [np.empty((n_rows, 0))], [], []
    start = 0

    def add(
        label: str, own: list, effects: list[str], levels: int, back: Floats, sizes: list[int]
    ) -> None:
        nonlocal start
        place = slice(start, start + levels * len(effects))
        firsts = np.cumsum([0, *sizes])
        blocks.extend((len(table), first, size) for first, size in zip(firsts, sizes, strict=False))
        table.append((start, levels, len(effects), sum(part.shape[1] for part in values)))
        components.append(Component(label, tuple(own), effects, place, back))
        start = place.stop

    for factor in grouping_factors(terms):
        grouping, effects = factor[0].grouping, [name for t in factor for name in t.names()]
        columns, back, sizes = _factor_columns(design, factor, weights)
        add(grouping.label, factor, effects, len(grouping.keys), back, sizes)
        values.append(columns)
        codes.append(design.codes(factor[0]))
    if not components:
        components, table = [None], [(0, 0, 0, 0)]

    for term in terms:
        if isinstance(term, SmoothTerm):
            parts = np.split(design.matrix(term), np.cumsum(term.part_sizes)[:-1], axis=1)
            for name, part in zip(term.part_names, parts, strict=True):
                scale = 1 / (np.sqrt(weights @ (part**2).sum(axis=1) / weights.sum()) or 1.0)
                add(name, [term], [name], part.shape[1], np.array([[scale]]), [1])
                dense.append(part * scale)

    fixed_terms = [term for term in terms if isinstance(term, FixedTerm)]
    raw = design.fixed_matrix(fixed_terms)
    fixed, fixed_back = _orthogonalise(raw, weights, design.intercept)
    structure = Structure(
        dense=as_floats(np.hstack([*dense, fixed])),
        values=as_floats(np.hstack(values)),
        codes=np.array(codes, dtype=np.int64).reshape(-1, n_rows).T.copy(),
        components=np.array(table, dtype=np.int64),
        blocks=np.array(blocks, dtype=np.int64).reshape(-1, 3),
        n_fixed=fixed.shape[1],
        n_coefficients=start + fixed.shape[1],
    )
    count = float(observations.weights[observations.trials > 0].sum())
    problem = Problem(
        structure, design.family, weights, observations.offset, count, design.intercept
    )
    names = [INTERCEPT] * design.intercept + [name for t in fixed_terms for name in t.names()]
    return Layout(design, tuple(terms), problem, tuple(components), names, fixed_back)
