"""Work on a Bambi model's PyMC graph: match it to the posterior, and sample it without some rows.

Bambi edits the draws that PyMC returns. It drops the standard normals behind the group effects, and
moves the intercept from centred predictors to the data's own. Given such draws and Bambi's graph,
PyMC predicts wrongly and does not say so.
"""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from projsel.arrays import Floats
from projsel.errors import warn
from projsel.reference_models.bambi_terms import is_centred, stored_name
from projsel.reference_models.compat import bambi_parameter, group_of

if TYPE_CHECKING:
    from pymc import Model

_CENTRED_INTERCEPT = "centred_Intercept"
_TARGET_ACCEPT = 0.9  # the first fit's is not recorded, so err on the careful side


def _fresh_graph(model: Any) -> "Model":
    """Build the graph again, and leave the user's model as it is."""
    twin = copy.copy(model)
    twin.build()
    return twin.backend.model


def _with_replaced(graph: "Model", name: str, value: Any) -> "Model":
    """Replace a variable of a graph of our own. ``pm.do`` cannot copy initial values itself."""
    import pymc as pm

    starts = {variable.name: start for variable, start in graph.rvs_to_initial_values.items()}
    graph.rvs_to_initial_values = dict.fromkeys(graph.rvs_to_initial_values)
    changed = pm.do(graph, {name: value})
    for variable in changed.free_RVs:
        if starts.get(variable.name) is not None:
            changed.set_initval(variable, starts[variable.name])
    return changed


def matching_graph(model: Any) -> "Model":
    """Return the PyMC model, with the intercept that the posterior holds as its free variable."""
    import pymc as pm
    import pytensor.tensor as pt
    from bambi.backend.utils import get_distribution_from_prior

    if not is_centred(model):
        return model.backend.model if model.built else _fresh_graph(model)
    terms = bambi_parameter(model)
    intercept = terms.intercept_term
    distribution = get_distribution_from_prior(intercept.prior)
    if not hasattr(distribution, "dist"):
        warn(
            "The intercept's prior is a function of your own, so this PyMC model keeps Bambi's "
            "centred intercept, which idata does not hold. Predict with the Bambi model instead."
        )
        return _fresh_graph(model)
    terms.terms[intercept.name] = copy.copy(intercept)
    try:
        terms.intercept_term.alias = _CENTRED_INTERCEPT
        graph = _fresh_graph(model)
    finally:
        terms.terms[intercept.name] = intercept
    centred = graph[_CENTRED_INTERCEPT]
    shift = pt.zeros(())
    for term in terms.common_terms.values():
        means = np.reshape(term.data, (len(term.data), -1)).mean(axis=0)
        coefficients = graph[stored_name(term)]
        is_scalar = coefficients.ndim == centred.ndim
        shift += means[0] * coefficients if is_scalar else pt.dot(means, coefficients)

    def shifted(by: Any, size: Any) -> Any:
        return distribution.dist(**intercept.prior.args, size=size) - by

    dims = graph.named_vars_to_dims.get(_CENTRED_INTERCEPT) or None
    with graph:
        own = pm.CustomDist(stored_name(intercept), shift, dist=shifted, dims=dims)
    return _with_replaced(graph, _CENTRED_INTERCEPT, own + shift)


def with_standard_effects(model: Any, graph: "Model", posterior: xr.Dataset) -> xr.Dataset:
    """Put back the standard normals that the group effects were made from."""
    found = {}
    for term in bambi_parameter(model).group_specific_terms.values():
        name = stored_name(term)
        standard, scale = f"{name}_offset", f"{name}_{term.hyperprior_alias.get('sigma', 'sigma')}"
        if standard in graph.named_vars and standard not in posterior and scale in posterior:
            found[standard] = posterior[name] / posterior[scale]
    # PyMC reads a variable's axes by position, and Bambi has put the levels last.
    return posterior.assign(found).map(
        lambda draws: (
            draws.transpose(..., *graph.named_vars_to_dims.get(draws.name, ()))
            if draws.name in graph.named_vars and graph[draws.name] not in graph.observed_RVs
            else draws
        ),
        keep_attrs=True,
    )


def graph_for_rows(model: Any, shares: Floats) -> "Model":
    """Return the graph with a share of each row's log-likelihood; its priors and terms stay."""
    import pymc as pm
    from pytensor.graph.replace import graph_replace

    graph, train = _fresh_graph(model), shares > 0
    response, mean = graph.observed_RVs[0], graph[stored_name(bambi_parameter(model))]
    observed, law = graph.rvs_to_values[response], response
    if mean.ndim and mean.type.shape[0] != 1:
        # A row that is left out borrows another's mean, so that its own need not be a valid one.
        sources = np.where(train, np.arange(len(train)), np.argmax(train))
        law = graph_replace(response, {mean: mean[sources]})
    with graph:
        densities = pm.logp(law, observed)[np.flatnonzero(train)]
        pm.Potential("training_rows", (densities * shares[train]).sum())
    return _with_replaced(graph, response.name, observed.eval())


def sampling_options(model: Any, graph: "Model", idata: Any) -> dict[str, Any]:
    """Return the options of ``pm.sample`` that repeat the fit which gave ``idata``."""
    posterior = group_of(idata, "posterior")
    is_nutpie = posterior.attrs.get("inference_library") == "nutpie"
    mean = stored_name(bambi_parameter(model))
    return {
        "draws": posterior.sizes["draw"],
        "chains": posterior.sizes["chain"],
        "tune": int(posterior.attrs.get("tuning_steps", 1000)),
        "nuts_sampler": "nutpie" if is_nutpie else "pymc",
        "target_accept": _TARGET_ACCEPT,
        "var_names": [each.name for each in graph.unobserved_RVs if each.name != mean],
    }
