"""Refit the reference without each of the few rows whose importance weights are unreliable."""

from dataclasses import replace

import numpy as np

from projsel.arrays import Ints
from projsel.mixed.layout import lay_out
from projsel.reference_models import Reference
from projsel.reference_models.sampling import sampler_of
from projsel.runtime.workers import Workers
from projsel.search.settings import SearchSettings
from projsel.search.split import Split

_MOST_ROWS = 10
_FEWEST_DRAWS = 400
# Work is counted and not timed, so that a seed gives one result. This much is a few seconds.
_AFFORDABLE_CELLS = 3e9
_CELLS_A_STEP = 20_000  # what any step of the sampler costs


def _is_cheap(reference: Reference, n_refits: int, n_iterations: int) -> bool:
    if reference.settings.get("sampler") == "pymc" or n_refits > _MOST_ROWS:
        return False
    structure = lay_out(reference.design).structure
    n_rest = structure.n_coefficients - int(np.prod(structure.components[0, 1:3]))
    cells = _CELLS_A_STEP + structure.dense.size + 20 * len(structure.dense) + n_rest**3 / 3
    steps = np.mean(reference.sample_statistics.get("n_steps", 30))
    return bool(n_refits * n_iterations * steps * cells <= _AFFORDABLE_CELLS)


def refit_rows(
    reference: Reference, rows: Ints, settings: SearchSettings, workers: Workers
) -> dict[int, Split]:
    """Return a split for each of the rows, or for none if they are too many or too dear."""
    weights, sampler = reference.design.observations.weights, sampler_of(reference, 1)
    rows = rows[weights[rows] > 0]
    if sampler is None or not len(rows):
        return {}
    n_draws = min(max(settings.n_draws, _FEWEST_DRAWS), reference.n_draws)
    if settings.max_refits is None:
        if not _is_cheap(reference, len(rows), n_draws + sampler.settings.tune):
            return {}
    elif len(rows) > settings.max_refits:
        return {}
    sample = replace(sampler, settings=sampler.settings._replace(draws=n_draws, chains=1))
    every_row = np.arange(len(weights))

    def refit(row: int) -> Split:
        seed = int(np.random.SeedSequence([settings.seed, 6, row]).generate_state(1)[0] // 2)
        one_copy = np.minimum(weights, 1.0) * (every_row == row)
        refitted = sample(weights=weights - one_copy, seed=seed)
        return Split.of_refit(reference.design, refitted, one_copy, settings)

    # Locally the refits take turns, since a sampler need not be thread-safe.
    turns = workers if workers.executor else Workers(1)
    return dict(zip(rows.tolist(), turns.map(refit, rows.tolist()), strict=True))
