"""What a report shows, as plain tables, sentences and figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from projsel.arrays import Floats
from projsel.design import Design
from projsel.reference_models.record import SamplerDiagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class SearchSection:
    """How each size predicts. ``size`` is the suggested one, or ``no_size`` says why none is."""

    size: int | None
    no_size: str | None
    method: str
    forced: Sequence[str]
    group: str | None  # the factor whose levels were left out
    reference_elpd: float
    n_scored_draws: int
    table: pd.DataFrame
    figure: "Figure"
    stability: "Figure | None"


@dataclass(frozen=True, kw_only=True)
class SubmodelSection:
    """The projection onto the suggested size."""

    formula: str
    terms: list[str]
    table: pd.DataFrame
    effects: "Figure | None"
    check: "Figure | None"
    smooths: "Figure | None"
    group_effects: "Figure | None"


@dataclass(frozen=True, kw_only=True)
class InferenceSection:
    """Tests that allow for the selection. Close calls bring the bounded intervals with them."""

    terms: list[str]
    level: float
    notes: list[str]
    table: pd.DataFrame
    figure: "Figure | None"
    close_calls: Sequence[str] = ()
    bounded_table: pd.DataFrame | None = None
    bounded_figure: "Figure | None" = None


@dataclass(frozen=True, kw_only=True)
class DiagnosticsSection:
    """How far the sampler, the importance weights and the solver can be trusted."""

    sampler: SamplerDiagnostics | None
    pareto_k: Floats | None
    largest_good_k: float
    n_fits: int
    n_failed: int


@dataclass(frozen=True, kw_only=True)
class Report:
    """Everything on the page."""

    design: Design
    n_draws: int
    prior: list[str]  # sentences; none for a reference from elsewhere
    is_outside: bool  # the draws came from another package
    warnings: list[str]
    remarks: list[str]  # limits that are no fault of the computation
    search: SearchSection
    submodel: SubmodelSection | None
    inference: InferenceSection | None
    diagnostics: DiagnosticsSection
    settings: dict[str, dict[str, object]]
