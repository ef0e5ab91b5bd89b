"""The predicted response along each predictor.

A curve is an average prediction: the predictor is set to each value in turn, the others stay as
they are in the data, each row keeps its groups' effects, and the predictions are averaged over the
rows. It is the same quantity in a submodel and in the reference, whichever terms each of them has.
With group effects of 0 it would not be: they take up the terms that a submodel omits, and under a
nonlinear link their spread moves the mean.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design import Design, GroupTerm, Term
from projsel.design.frames import is_numeric, level_name
from projsel.design.variables import Categorical
from projsel.errors import InputError, nearest, warn
from projsel.plots.figures import ACCENT, CONTRAST, MOST_PANELS, MUTED, PALETTE, literal, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Predict = Callable[[pd.DataFrame, Ints], Floats]
"""Takes altered rows and their places in the data, which give their groups.

Returns (draws, rows), or (draws, rows, categories).
"""

_GRID_POINTS = 40
_MOST_LEVELS = 30
_MOST_CURVES = 6
_MOST_TICKS = 300
_MOST_AVERAGED_ROWS = 200
_MOST_AVERAGED_CELLS = 20_000  # rows times columns, which bounds the cost of a wide reference
_INCHES_A_LETTER = 0.055  # of height, at 45 degrees
_LEAST_SHARE_OF_SCALE = 0.12
_QUANTILES = (0.1, 0.5, 0.9)


class _Curve(NamedTuple):
    label: str
    places: Floats  # along the axis
    projected: Floats  # (draws, places)
    reference: Floats  # (draws, places)


class _Panel(NamedTuple):
    predictor: str
    title: str  # of the legend
    curves: list[_Curve]


@dataclass(frozen=True)
class Predictions:
    """A submodel and its reference, as functions of new rows."""

    design: Design
    labels: Sequence[str]
    projected: Predict
    reference: Predict
    quantity: str  # what a prediction is, for the axis
    categories: Sequence[str] = ()

    @cached_property
    def partners(self) -> dict[str, list[str]]:
        """Each predictor of the submodel's population terms, with those that it interacts with."""
        found: dict[str, dict[str, None]] = {}
        for term in self.design.in_order(self.labels):
            columns = [] if isinstance(term, GroupTerm) else _columns(term)
            for name in columns:
                found.setdefault(name, {}).update(dict.fromkeys(c for c in columns if c != name))
        return {name: list(others) for name, others in found.items()}

    @cached_property
    def _averaged_rows(self) -> Ints:
        """Rows that stand for the data: evenly spread, by weight, over the predictions' order."""
        data, weights = self.design.data, self.design.observations.prior_weights
        count = int(np.clip(_MOST_AVERAGED_CELLS // data.shape[1], 20, _MOST_AVERAGED_ROWS))
        if len(data) <= count and np.ptp(weights) == 0:
            return np.arange(len(data))
        pool = _spread(np.arange(len(data)), weights, 25 * count)
        means = self.reference(data.iloc[pool], pool).mean(axis=0).reshape(len(pool), -1)[:, 0]
        return _spread(pool[np.argsort(means)], np.ones(len(pool)), count)

    def is_discrete(self, name: str) -> bool:
        """Say whether a predictor is drawn as levels, not along a line."""
        values = self.design.data[name]
        if not is_numeric(values) or values.nunique() <= 2:
            return True
        return values.nunique() <= _MOST_LEVELS and self._is_in_a_factor(name)

    def _is_in_a_factor(self, name: str) -> bool:
        variables = (variable for term in self.design.terms for variable in term.variables)
        return any(isinstance(v, Categorical) and name in v.node.columns() for v in variables)

    def levels(self, name: str, most: int = _MOST_LEVELS) -> pd.Series:
        """Return a predictor's most common values, in their natural order."""
        values = self.design.data[name]
        common = values[values.isin(values.value_counts().index[:most])].drop_duplicates()
        return common.iloc[np.argsort(pd.factorize(common, sort=True)[0])]

    def _grid(self, name: str, seen: pd.Series) -> tuple[pd.Series, Floats]:
        """Return the values to predict at, within what was ``seen``, and their places."""
        if self.is_discrete(name):
            levels = self.levels(name)
            present = levels.isin(seen).to_numpy()
            return levels[present], np.flatnonzero(present).astype(float)
        if self._is_in_a_factor(name):  # it can be evaluated only at its own values
            grid = np.unique(np.quantile(seen, np.linspace(0, 1, _GRID_POINTS), method="nearest"))
        else:
            grid = np.unique(np.linspace(float(seen.min()), float(seen.max()), _GRID_POINTS))
        return pd.Series(grid), grid.astype(float)

    def _curve(self, name: str, label: str, rows: pd.DataFrame, seen: pd.Series) -> _Curve:
        grid, places = self._grid(name, seen)
        frame = rows.iloc[np.tile(np.arange(len(rows)), len(grid))].reset_index(drop=True)
        frame[name] = grid.repeat(len(rows)).reset_index(drop=True)

        def averaged(predict: Predict) -> Floats:
            values = predict(frame, np.tile(self._averaged_rows, len(grid)))
            return values.reshape(len(values), len(grid), len(rows), *values.shape[2:]).mean(axis=2)

        return _Curve(label, places, averaged(self.projected), averaged(self.reference))

    def _curves(self, name: str, partner: str | None) -> Iterator[_Curve]:
        data, rows = self.design.data, self.design.data.iloc[self._averaged_rows]
        if partner is None:
            yield self._curve(name, "", rows, data[name])
            return
        is_discrete = self.is_discrete(partner)
        if is_discrete:
            held = self.levels(partner, _MOST_CURVES)
        else:
            held = data[partner].quantile(_QUANTILES, interpolation="nearest").drop_duplicates()
        for place, value in enumerate(held):
            rows = rows.copy()
            rows[partner] = held.iloc[[place]].repeat(len(rows)).array
            seen = data.loc[data[partner] == value, name] if is_discrete else data[name]
            yield self._curve(
                name, level_name(value) if is_discrete else f"{value:.3g}", rows, seen
            )

    def panels(self, name: str) -> Iterator[_Panel]:
        """Yield a panel for each partner. Categories take the curves, so levels take panels."""
        for partner in self.partners[name] or [None]:  # type: ignore[list-item]
            curves = list(self._curves(name, partner))
            if not self.categories:
                yield _Panel(name, partner or "", curves)
                continue
            for held, places, projected, reference in curves:
                each = [
                    _Curve(category, places, projected[..., k], reference[..., k])
                    for k, category in enumerate(self.categories)
                ]
                yield _Panel(name, f"at {partner} = {held}" if partner else "", each)


def _columns(term: Term) -> list[str]:
    return list(dict.fromkeys(name for node in term.nodes() for name in node.columns()))


def _spread(items: np.ndarray, weights: Floats, count: int) -> np.ndarray:
    """Pick ``count`` items at even steps of their cumulative weight."""
    steps = (np.arange(count) + 0.5) / count * weights.sum()
    return items[np.searchsorted(np.cumsum(weights), steps)]


def _n_abreast(labels: Sequence[str], n_letters: int) -> int:
    """Return how many entries of a legend fit in a line of this length."""
    return max(n_letters // (max(map(len, labels)) + 5), 1)


def _draw_panel(ax: "Axes", models: Predictions, panel: _Panel, level: float) -> None:
    name, n_curves = panel.predictor, len(panel.curves)
    is_discrete, handles = models.is_discrete(name), []
    for number, curve in enumerate(panel.curves):
        colour = PALETTE[number % len(PALETTE)]
        other = CONTRAST if n_curves == 1 else colour
        lower, upper = np.quantile(curve.projected, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        middle, theirs = curve.projected.mean(axis=0), curve.reference.mean(axis=0)
        if is_discrete or len(curve.places) == 1:
            at = curve.places + is_discrete * 0.7 * ((number + 0.5) / n_curves - 0.5)
            ax.vlines(at, lower, upper, colour, lw=5, alpha=0.25)
            handles += ax.plot(at, middle, "o", color=colour, markersize=4.5)
            ax.plot(at + is_discrete * 0.2 / max(n_curves, 2), theirs, "x", color=other, ms=5)
        else:
            ax.fill_between(curve.places, lower, upper, color=colour, alpha=0.16, lw=0)
            handles += ax.plot(curve.places, middle, color=colour)
            ax.plot(curve.places, theirs, color=other, linestyle="--", linewidth=1.1)
    if is_discrete:
        names = [literal(level_name(each), longest=20) for each in models.levels(name)]
        ax.set_xticks(range(len(names)), names)
        ax.set_xlim(-0.5, len(names) - 0.5)
        if len(names) * max(map(len, names)) > 26:
            ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    else:
        seen = np.sort(models.design.data[name].to_numpy(float))
        seen = seen[np.linspace(0, len(seen) - 1, _MOST_TICKS).astype(int)]
        ax.plot(seen, 0 * seen + 0.015, "|", color=MUTED, ms=4, transform=ax.get_xaxis_transform())
        ax.locator_params(axis="x", nbins=5)
    if models.categories:
        ax.set_title(literal(panel.title, longest=36), fontsize=9)
    elif panel.title:
        labels = [literal(curve.label, longest=16) for curve in panel.curves]
        ax.legend(
            handles,
            labels,
            title=literal(panel.title, longest=32),
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=_n_abreast(labels, 40),
            frameon=False,
            fontsize=8,
            title_fontsize=9,
            handlelength=1.0,
            columnspacing=1.0,
        )
    ax.set_xlabel(literal(name))


def _key(ax: "Axes", level: float, has_colours: bool, categories: Sequence[str]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    ours, theirs = (MUTED, MUTED) if has_colours else (ACCENT, CONTRAST)
    handles = [
        Line2D([], [], color=ours, marker="o", markersize=4, label="submodel"),
        Patch(color=ours, alpha=0.2, lw=0, label=f"{100 * level:g}% band"),
        Line2D([], [], color=theirs, marker="x", linestyle="--", lw=1.1, label="reference"),
    ]
    ax.figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    if categories:
        colours = [Patch(color=PALETTE[k % len(PALETTE)]) for k in range(len(categories))]
        names = [literal(each, longest=20) for each in categories]
        ax.figure.legend(
            colours, names, loc="outside lower center", ncols=_n_abreast(names, 70), frameon=False
        )


def _share_a_scale(axes: "list[Axes]") -> None:
    """Give the panels one scale, so that effects can be compared, unless that flattens one."""
    limits = np.array([ax.get_ylim() for ax in axes])
    if np.diff(limits).min() >= _LEAST_SHARE_OF_SCALE * np.ptp(limits):
        for ax in axes:
            ax.set_ylim(limits.min(), limits.max())


def _make_room_for_slanted_labels(axes: "list[Axes]", columns: int) -> None:
    lengths = [
        max(
            (len(each.get_text()) for each in ax.get_xticklabels() if each.get_rotation()),
            default=0,
        )
        for ax in axes
    ]
    by_row = [max(lengths[first : first + columns]) for first in range(0, len(axes), columns)]
    figure = axes[0].figure.figure
    figure.set_figheight(figure.get_figheight() + _INCHES_A_LETTER * sum(by_row))


def plot_effects(
    models: Predictions, predictors: str | Sequence[str] | None, level: float
) -> "list[Axes]":
    """Draw the average prediction along each predictor, with interactions as separate curves."""
    known = models.partners
    names = [predictors] if isinstance(predictors, str) else list(predictors or known)
    for name in names:
        if name not in known:
            raise InputError(f"The submodel has no predictor {name!r}. {nearest(name, known)}")
    panels: list[_Panel] = []
    for name in names:
        if len(panels) >= MOST_PANELS:
            warn(f"The plot stops before {name!r}. Name the predictors that you want to see.")
            break
        try:
            panels += list(models.panels(name))
        except InputError as error:  # as in log(x - z), when x moves and z does not
            warn(f"{name!r} is not drawn, since it cannot be varied alone. {error}")
    if not panels:
        raise InputError(f"{models.design.formula_of(models.labels)} has no predictors to plot.")
    has_colours = any(len(panel.curves) > 1 for panel in panels)
    columns = 2 if len(panels) in (2, 4) else 3
    width = 5.6 if len(panels) == 1 else 8.7 / columns
    axes = new_panels(len(panels), (width, 0.5 * width + 1.3 + 0.4 * has_colours), columns)
    for place, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        _draw_panel(ax, models, panel, level)
        if place % columns == 0:
            ax.set_ylabel(literal(models.quantity, longest=36))
    _share_a_scale(axes)
    _make_room_for_slanted_labels(axes, columns)
    _key(axes[0], level, has_colours, models.categories)
    return axes
