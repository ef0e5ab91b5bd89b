"""``projsel select``."""

import inspect
import itertools
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import projsel as ps
from projsel.api.accessors import design_of, is_same_model, prior_name_of
from projsel.cli.arguments import build_parser
from projsel.cli.shared import check_outputs, data_options, print_json, read_data, say, shows_bar
from projsel.design import Design, build_design
from projsel.display import number
from projsel.errors import InputError, check_count, warn
from projsel.mixed.layout import check_dense_columns
from projsel.runtime.workers import resolve_seed
from projsel.storage.files import FilePath, is_hdf5, is_stream, writable

_SAMPLING = ("prior", "draws", "tune", "chains", "target_accept", "sampler")
_SEARCH = ("cv", "n_loo", "max_terms", "group", "max_refits")


class _Outputs:
    """Writes files, and keeps any failure until the result has been printed."""

    def __init__(self) -> None:
        self.failures: list[OSError] = []

    def write(self, writer: Callable[[FilePath], None], path: FilePath | None) -> bool:
        try:
            if path:
                writer(path)
        except OSError as error:
            self.failures.append(error)
            return False
        return bool(path)

    def finish(self) -> None:
        if self.failures:
            first = self.failures[0]
            names = ", ".join(dict.fromkeys(str(error.filename) for error in self.failures))
            raise OSError(
                first.errno, first.strerror or str(first), f"Cannot write {names}"
            ) from first


def _resumes(options: Namespace) -> bool:
    return options.data.endswith(".nc") or is_hdf5(options.data)


def _reference_path(options: Namespace) -> Path | None:
    named = options.save or options.report
    if named is None or _resumes(options) or is_stream(writable(named)):
        return None
    return Path(named).expanduser().with_suffix(".reference.nc")


def _may_replace(path: Path, ref: "ps.ReferenceModel") -> bool:
    try:
        old = ps.load(path) if path.exists() else ref
    except (InputError, OSError):
        return False
    return old is ref or (isinstance(old, ps.ReferenceModel) and is_same_model(old, ref))


def _save_reference(options: Namespace, ref: "ps.ReferenceModel", outputs: _Outputs) -> None:
    """Save the reference beside the results, under another name if another model has that one."""
    if (usual := _reference_path(options)) is None:
        return
    stem = usual.name.removesuffix(".reference.nc")
    others = (usual.with_name(f"{stem}-{count}.reference.nc") for count in itertools.count(2))
    paths = itertools.chain([usual], others)
    path = usual if options.overwrite else next(each for each in paths if _may_replace(each, ref))
    if outputs.write(ref.save, path):
        if path != usual:
            warn(f"{usual} holds another model, so this one is {path}. --overwrite replaces it.")
        say(options, f"Saved the reference to {path}; `projsel select {path}` resumes from it.")


def _check_sampling(design: Design, given: dict[str, Any]) -> None:
    # Imported late, here and below, so that a formula past the limits is refused at once.
    from projsel.reference_models.sampling import check_sampling

    defaults = inspect.signature(ps.fit_reference).parameters
    checked = (name for name in _SAMPLING if name != "prior")
    check_sampling(design, **{name: given.get(name, defaults[name].default) for name in checked})


def _check_search(options: Namespace, design: Design) -> None:
    """Refuse before sampling what the search would refuse after it."""
    from projsel.search.fold_fits import assign_folds
    from projsel.search.levels.factor import factors_of
    from projsel.search.settings import SearchSettings, make_settings

    if options.intervals and not options.infer:
        raise InputError("--intervals needs --infer.")
    if options.size is not None and not options.infer:
        raise InputError("--size is the size to test, so it needs --infer.")
    if options.folds is not None and options.cv != "kfold":
        raise InputError("--folds needs --cv kfold.")
    defaults = {f.name: f.default for f in fields(SearchSettings) if f.default is not MISSING}
    chosen: dict[str, Any] = defaults | _search_options(options) | {"candidates": None, "seed": 0}
    settings = make_settings(design, **chosen)
    if options.cv == "kfold":
        levels = design.codes(factors_of(design)[settings.group]) if settings.group else None
        assign_folds(design, 5 if options.folds is None else options.folds, levels, None, 0)
    if (largest := settings.max_terms) < (options.size or 0):
        raise InputError(f"--size must be at most {largest}, the number of terms to rank.")
    check_count("--size", options.size or 0, 0)


def _search_options(options: Namespace) -> dict[str, Any]:
    named = {name: getattr(options, name) for name in _SEARCH}
    named |= {"forced": options.forced} if options.forced else {}  # or else the reference's
    return named | {"validate_search": not options.no_validate_search}


def _resumed(options: Namespace) -> "ps.ReferenceModel":
    if not isinstance(ref := ps.load(options.data), ps.ReferenceModel):
        raise InputError(f"To resume, give a saved reference; {options.data} is not one.")
    defaults = build_parser().parse_args(["select", "data"])
    for name in ("formula", "family", "levels", *data_options(options), *_SAMPLING):
        is_as_fitted = name == "prior" and options.prior == prior_name_of(ref)
        if getattr(options, name) != getattr(defaults, name) and not is_as_fitted:
            flag = name.replace("_", "-")
            raise InputError(f"A saved reference is already fitted, so --{flag} cannot change it.")
    _check_search(options, design_of(ref))
    return ref


def _sampled(options: Namespace, shared: dict[str, Any]) -> "ps.ReferenceModel":
    if options.formula is None:
        raise InputError("A table needs --formula, as in --formula 'y ~ x + (1 | g)'.")
    formula, frame = options.formula, read_data(options)
    sampling = {name: value for name in _SAMPLING if (value := getattr(options, name)) is not None}
    with warnings.catch_warnings(action="ignore"):  # fit_reference gives them again
        design = build_design(formula, frame, options.family, **data_options(options))
    check_dense_columns(design, list(design.terms))
    _check_sampling(design, sampling)
    _check_search(options, design)
    say(options, f"Sampling the reference on {len(design.data):,} rows.")
    sampling["forced"] = options.forced
    return ps.fit_reference(
        formula, frame, options.family, **data_options(options), **sampling, **shared
    )


def print_selection(
    options: Namespace, sel: "ps.Selection", inference: "ps.SelectiveResult | None"
) -> None:
    """Print the table, the suggested formula and any inference."""
    size = sel.suggest_size()
    formula = None if size is None else design_of(sel).formula_of(sel.ranking[:size])
    intervals = getattr(options, "intervals", None) or "conditional"
    kind = {} if intervals == "conditional" else {intervals: True}
    table = inference.summary(level=None, **kind) if inference else None
    if options.json:
        result = {"suggested_formula": formula, "suggested_size": size, "ranking": sel.ranking}
        scores = {"reference_elpd": sel.reference_elpd, "summary": sel.summary()}
        tested = inference and {
            "summary": table,
            "notes": inference.notes,
            "intervals": intervals,
            "close_calls": inference.close_calls,
        }
        about = {"notes": sel.notes, "settings": sel.settings, "prior": prior_name_of(sel)}
        print_json({**result, **scores, "inference": tested, **about})
        return
    print(f"{sel!r}\n\nSuggested formula: {formula or 'none'}")
    if inference:
        print(f"\n{inference!r}")
    if table is not None and kind:
        shown = table[["estimate", "lower", "upper", "p_value"]]
        print(f"\nWith {intervals} intervals:\n{shown.to_string(float_format=number, na_rep='')}")


def run(options: Namespace) -> None:
    check_outputs([options.data], [options.save, options.report, _reference_path(options)])
    running = {"n_jobs": options.n_jobs, "progress": shows_bar(options)}
    shared = {"seed": resolve_seed(options.seed), **running}
    outputs = _Outputs()
    ref = _resumed(options) if _resumes(options) else _sampled(options, shared)
    _save_reference(options, ref, outputs)
    say(options, f"Searching {len(ref.terms):,} terms.")
    sel = ps.select(ref, folds=options.folds, **_search_options(options), **shared)
    outputs.write(sel.save, options.save)
    inference = None
    try:
        if options.infer:
            say(options, "Replaying the selection for inference.")
            inference = sel.infer(options.size, **running)
            outputs.write(sel.save, options.save)
    finally:  # the selection stands even if inference fails
        print_selection(options, sel, inference)
        if outputs.write(sel.report, options.report):
            say(options, f"Wrote {options.report}.")
    outputs.finish()
