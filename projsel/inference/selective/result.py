"""The result of conditioning on a selection."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from projsel.arrays import Floats
from projsel.display import number
from projsel.errors import InputError, check_level, listing, nearest
from projsel.inference.result import INTERVAL_COLUMNS, InferenceResult
from projsel.inference.selective.laws import SampledLaw, StatisticLaw, TruncatedLaw
from projsel.inference.selective.simultaneous import Multiplicity
from projsel.plots.figures import ACCENT, CONTRAST, MUTED, literal, new_axes
from projsel.storage.records import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CLOSE_CALL = 3.0  # naive widths
_MOST_SPELLED_OUT = 6


@dataclass(frozen=True, eq=False)
class SmoothPoints(Record):
    """The targets that lie along one smooth."""

    variable: str
    values: Floats
    targets: list[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectiveResult(InferenceResult):
    """P-values and intervals that are conditional on a selection, beside naive ones.

    ``summary()`` has one row for each target. A χ test has a ``statistic`` and its ``df`` in
    place of an estimate and an interval. A target that the model cannot test has a row of NaN.
    """

    _laws: dict[str, StatisticLaw | None]
    _curves: dict[str, SmoothPoints] = field(default_factory=dict)
    _title: str = "Selective inference"
    _multiplicity: Multiplicity | None = None
    _widening: float = 1.0  # the standard errors of ``_laws`` over the naive ones

    def _headline(self) -> str:
        return f"{self._title}, with {100 * self.level:g}% intervals"

    def _remarks(self) -> list[str]:
        note = self.close_call_note
        return [*super()._remarks(), *([note] if note else [])]

    def _table(self, level: float, kind: str = "conditional") -> pd.DataFrame:
        columns = [*INTERVAL_COLUMNS, "p_value", "naive_p_value"]
        if any(law and law.df for law in self._laws.values()):
            columns += ["statistic", "df"]
        rows = [self._row(law, level, kind) if law else {} for law in self._laws.values()]
        return pd.DataFrame(rows, index=list(self._laws), columns=columns, dtype=float)

    def _row(self, law: StatisticLaw, level: float, kind: str) -> dict[str, float]:
        many = self._multiplicity
        if many is None or kind == "conditional":
            p_value, interval = law.p_value(), law.interval(level)
        elif kind == "bounded":
            p_value, interval = many.bounded_p_value(law), many.bounded_interval(law, level)
        else:
            p_value, interval = many.p_value(law), many.interval(law, level)
        naive = replace(law.naive, sd=law.sd / self._widening)
        row = {"p_value": p_value, "naive_p_value": naive.p_value()}
        if law.df is not None:
            return row | {"statistic": law.observed, "df": law.df}
        values = (law.observed, *interval, *naive.interval(level))
        return row | dict(zip(INTERVAL_COLUMNS, values, strict=True))

    def _kind(self, bounded: bool, simultaneous: bool) -> str:
        if bounded and simultaneous:
            raise InputError("bounded= and simultaneous= ask for different intervals. Keep one.")
        if (bounded or simultaneous) and not self.has_bounds:
            raise InputError(
                "Bounded and simultaneous intervals need the submodels that could have been "
                "chosen, which this result does not hold. Selection.infer() gives them; for a "
                "result that an earlier release saved, run it again."
            )
        return "bounded" if bounded else "simultaneous" if simultaneous else "conditional"

    def summary(
        self, *, level: float | None = None, bounded: bool = False, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return a table indexed by target. An unbounded end of an interval is infinite.

        Parameters
        ----------
        level
            The confidence level; by default the result's.
        bounded
            After ``infer``: cut each conditional interval by a simultaneous one, so that it cannot
            run away. It then covers on average over selections, and not given each.
        simultaneous
            After ``infer``: intervals that hold for all submodels of all searched sizes at once.
            They are valid however the size was chosen, also by eye or by K-fold.

        Returns
        -------
        pandas.DataFrame
            ``lower``, ``upper`` and ``p_value`` are of the kind asked for; the rest stay.
        """
        check_level(level := self.level if level is None else level)
        return self._table(level, self._kind(bounded, simultaneous)).rename_axis("target")

    @property
    def has_bounds(self) -> bool:
        """Whether ``bounded`` and ``simultaneous`` can be asked for."""
        return self._multiplicity is not None

    @property
    def close_calls(self) -> list[str]:
        """The targets whose conditional interval says little.

        It is over three naive widths, leaves out its estimate, or holds 0 when even the bounded
        interval does not.
        """
        table = self.summary()
        long = table.upper - table.lower > _CLOSE_CALL * (table.naive_upper - table.naive_lower)
        astray = (table.estimate < table.lower) | (table.estimate > table.upper)
        if self.has_bounds:
            bounded = self.summary(bounded=True)
            is_clear = (bounded.lower > 0) | (bounded.upper < 0)
            long |= is_clear & (table.lower < 0) & (table.upper > 0)
        return list(table.index[long | astray])

    @property
    def close_call_note(self) -> str | None:
        """What a reader should know of the ``close_calls``, with their bounded intervals."""
        if not (names := self.close_calls):
            return None
        note = (
            f"The selection was a close call: a slightly different estimate of {listing(names)} "
            "would have changed it, so the conditional interval says little."
        )
        if not self.has_bounds:
            return note
        rows = self.summary(bounded=True).loc[names[:_MOST_SPELLED_OUT]]
        bounded = "; ".join(
            f"{name} {number(lower)} to {number(upper)} (p = {p:.2g})"
            for name, (lower, upper, p) in rows[["lower", "upper", "p_value"]].iterrows()
        )
        return f"{note} Bounded, as from summary(bounded=True): {bounded}."

    @property
    def truncation(self) -> dict[str, Floats]:
        """For each scanned target, the values of its statistic that give the same selection.

        Each row is an interval, on the scale of the estimate or of the χ statistic.
        """
        laws = self._laws.items()
        return {name: law.intervals.copy() for name, law in laws if isinstance(law, TruncatedLaw)}

    @property
    def samples(self) -> dict[str, Floats]:
        """For each target of the importance sampler, the values that gave the same selection."""
        laws = self._laws.items()
        return {name: law.samples.copy() for name, law in laws if isinstance(law, SampledLaw)}

    def diagnostics(self) -> pd.DataFrame:
        """Return, for each target, how its conditional law was found.

        The columns are ``sd`` (before selection), ``log_p_value`` (finite where the p-value
        underflows), ``n_evaluations`` of the selection, and either ``n_intervals`` or
        ``n_accepted`` and ``effective_size``.
        """
        rows = [_diagnostics(law) if law else {} for law in self._laws.values()]
        return pd.DataFrame(rows, index=pd.Index(list(self._laws), name="target"))

    def plot(
        self,
        *,
        level: float | None = None,
        ax: "Axes | None" = None,
        smooth: str | None = None,
        bounded: bool = False,
        simultaneous: bool = False,
    ) -> "Axes":
        """Draw the intervals of ``summary`` beside the naive ones, and return the axes.

        ``smooth`` names a smooth that was evaluated at some points, to draw its pointwise band.
        That is the default when all intervals belong to one smooth.
        """
        table = self.summary(level=level, bounded=bounded, simultaneous=simultaneous)
        kind = "bounded " if bounded else "simultaneous " if simultaneous else ""
        percent = f"{100 * (level or self.level):g}%"
        if smooth is None:
            normal = [name for name, law in self._laws.items() if law and law.df is None]
            whole = [name for name, own in self._curves.items() if set(own.targets) >= set(normal)]
            if not whole:
                return self._plot_table(table, f"{kind}{percent} interval", ax)
            smooth = whole[0]
        if smooth not in self._curves:
            known = nearest(smooth, self._curves) if self._curves else "Give points in at=."
            raise InputError(f"There is no band for {listing([smooth])}. {known}")
        curve = self._curves[smooth]
        ax = new_axes(ax)
        order = np.argsort(curve.values)
        _draw_band(ax, curve.values[order], table.loc[curve.targets].iloc[order])
        ax.set_xlabel(literal(curve.variable))
        ax.set_ylabel(f"{literal(smooth)} and {kind or 'pointwise '}{percent} band")
        return ax


def _diagnostics(law: StatisticLaw) -> dict[str, float]:
    row = {"sd": law.sd, "log_p_value": law.log_p_value(), "n_evaluations": law.n_evaluations}
    if isinstance(law, TruncatedLaw):
        row["n_intervals"] = len(law.intervals)
    if isinstance(law, SampledLaw):
        row |= {"n_accepted": len(law.samples), "effective_size": law.effective_size}
    return row


def _draw_band(ax: "Axes", x: Floats, table: pd.DataFrame) -> None:
    # One very long interval must not flatten the curve: it runs off the side, with an arrow.
    low, high = table.naive_lower.min(), table.naive_upper.max()
    ends = table[["lower", "upper"]].to_numpy()
    shown = np.clip(ends, 2 * low - high, 2 * high - low)
    ax.axhline(0, color=MUTED, linewidth=0.8, linestyle=":")
    ax.fill_between(x, *shown.T, color=ACCENT, alpha=0.22, label="allows for the selection")
    ax.plot(x, table.naive_lower, "--", color=CONTRAST, linewidth=1.2, label="naive")
    ax.plot(x, table.naive_upper, "--", color=CONTRAST, linewidth=1.2)
    ax.plot(x, table.estimate, "o-", color=ACCENT, markersize=4)
    for side, arrow in enumerate("v^"):
        cut = np.abs(ends[:, side]) > np.abs(shown[:, side])
        ax.plot(x[cut], shown[cut, side], arrow, color=ACCENT)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
