"""Gather what the report of a ``Selection`` shows."""

import platform
from dataclasses import fields, replace
from importlib import metadata
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from projsel._version import __version__
from projsel.api.projection_plots import can_simulate
from projsel.errors import InputError
from projsel.inference.result import InferenceResult
from projsel.inference.selective import SelectiveResult
from projsel.reference_models.prior import Prior
from projsel.reference_models.prior_notes import prior_in_words
from projsel.report import Report, write_report
from projsel.report.content import (
    DiagnosticsSection,
    InferenceSection,
    SearchSection,
    SubmodelSection,
)
from projsel.search.notes import why_no_size
from projsel.search.size_rule import SizeRule
from projsel.storage.files import FilePath, writable

if TYPE_CHECKING:
    from projsel.api.selection import Selection

_LIBRARIES = ("pymc", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas")


def _figure(drawn: Axes | list[Axes]) -> Figure:
    figure = (drawn if isinstance(drawn, Axes) else drawn[0]).figure
    assert isinstance(figure, Figure)
    return figure


def _search(selection: "Selection", size: int | None) -> SearchSection:
    result = selection._result
    return SearchSection(
        size=size,
        no_size=why_no_size(result, SizeRule()) if size is None else None,
        method=selection.notes[0],
        forced=result.settings.forced,
        group=selection.settings.get("group"),
        reference_elpd=selection.reference_elpd,
        n_scored_draws=min(result.settings.n_draws, selection._reference.n_draws),
        table=selection.summary(),
        figure=_figure(selection.plot()),
        stability=_figure(selection.plot_stability()) if result.fold_paths.size else None,
    )


def _submodel(selection: "Selection", size: int) -> SubmodelSection:
    projection = selection.project(size, progress=False)
    design, estimates = selection._reference.design, projection._projected.estimates
    try:
        effects = _figure(projection.plot_effects())
    except InputError:  # it has no predictor that can be varied
        effects = None
    return SubmodelSection(
        formula=projection.formula,
        terms=projection.terms,
        table=projection.summary(),
        effects=effects,
        check=_figure(projection.plot_predictive()) if can_simulate(design) else None,
        smooths=_figure(projection.plot_smooths()) if estimates.smooths else None,
        group_effects=_figure(projection.plot_group_effects()) if estimates.groups else None,
    )


def _inference(inference: InferenceResult) -> InferenceSection:
    summary = inference.summary()
    section = InferenceSection(
        terms=inference.selected,
        level=inference.level,
        notes=list(inference.notes),
        table=summary,
        figure=_figure(inference.plot()) if summary["lower"].notna().any() else None,
    )
    if not isinstance(inference, SelectiveResult) or not inference.close_calls:
        return section
    if not inference.has_bounds:
        return replace(section, close_calls=inference.close_calls)
    return replace(
        section,
        close_calls=inference.close_calls,
        bounded_table=inference.summary(bounded=True),
        bounded_figure=_figure(inference.plot(bounded=True)),
    )


def _settings(selection: "Selection") -> dict[str, dict[str, object]]:
    search = {name: value for name, value in selection.settings.items() if value not in (None, ())}
    search["candidates"] = len(search.get("candidates", ()))
    sampling = dict(selection._reference.settings) or {"source": selection._reference.source}
    stored = sampling.pop("prior", {})
    names = [*(each.name for each in fields(Prior)), "forced"]
    prior = {f"prior {name}": stored[name] for name in names if stored.get(name)}
    versions: dict[str, object] = {"projsel": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    return {"Search": search, "Reference": sampling | prior, "Versions": versions}


def report_selection(
    selection: "Selection", path: FilePath, inference: InferenceResult | None
) -> None:
    """Write the report, with ``inference`` or else the selection's latest."""
    writable(path)
    reference, result = selection._reference, selection._result
    if inference is None and selection._inferences:
        inference = selection._inferences[-1]
    size = selection._smallest(SizeRule())
    diagnostics = DiagnosticsSection(
        sampler=reference.diagnostics,
        pareto_k=selection.pareto_k,
        largest_good_k=result.held_out.k_threshold,
        n_fits=result.n_fits,
        n_failed=result.n_failed,
    )
    remarks = selection._limits
    report = Report(
        design=reference.design,
        n_draws=reference.n_draws,
        prior=prior_in_words(reference),
        is_outside=reference.source != "fit_reference",
        warnings=[note for note in selection.notes[1:] if note not in remarks],
        remarks=remarks,
        search=_search(selection, size),
        submodel=None if size is None else _submodel(selection, size),
        inference=None if inference is None else _inference(inference),
        diagnostics=diagnostics,
        settings=_settings(selection),
    )
    write_report(report, path)
