"""What a submodel is fitted to: the predictions of single draws, or of clusters of them."""

from typing import Any, NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.reference_models import Reference


class Targets(NamedTuple):
    """One row for each draw or cluster."""

    mean: Floats  # (targets, rows), on the response scale
    linpred: Floats  # its link
    dispersion: Floats  # the reference's; NaN if the family has none
    noise: Floats  # see ``Family.noise``
    within: Floats  # the deviance of a cluster's draws from its mean; 0 with no dispersion

    def take(self, which: Any) -> "Targets":
        """Return some of the targets."""
        return Targets(*(field[which] for field in self))


def draw_targets(reference: Reference, draws: Ints, *, for_search: bool = False) -> Targets:
    """Return single draws as targets. A search needs the noise of scaled families only."""
    design, linpred = reference.design, reference.linpred[draws]
    family, dispersion = design.family, reference.dispersion_of(draws)
    mean = family.mean(linpred)
    noise = np.zeros((len(draws), 1))
    if family.is_scaled or not for_search:
        noise = family.noise(mean, dispersion, design.observations.prior_weights)
    dispersion = np.full(len(draws), np.nan) if dispersion is None else dispersion
    return Targets(mean, linpred, dispersion, noise, np.zeros(len(draws)))


def pool(reference: Reference, members: Targets, shares: Floats) -> tuple[Targets, Floats]:
    """Return the mixture of some draws as one target, and each draw's deviance from it."""
    family, mean = reference.design.family, (shares @ members.mean)[None]
    linpred = members.linpred if len(shares) == 1 else family.linpred(mean)
    dispersion = np.exp([shares @ np.log(members.dispersion)])
    deviances = np.zeros(len(shares))
    if family.dispersion_name:
        weights = reference.design.observations.prior_weights
        deviances = family.deviance(members.mean, linpred, dispersion) @ weights
    noise, within = (shares @ members.noise)[None], np.array([shares @ deviances])
    return Targets(mean, linpred, dispersion, noise, within), deviances


def stack(parts: list[Targets]) -> Targets:
    """Join targets."""
    return Targets(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def cluster_members(labels: Ints) -> list[Ints]:
    """Return the draws of each cluster."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def cluster_targets(reference: Reference, labels: Ints) -> Targets:
    """Return each cluster's mean on the response scale."""
    return stack(
        [
            pool(reference, draw_targets(reference, draws), np.full(len(draws), 1 / len(draws)))[0]
            for draws in cluster_members(labels)
        ]
    )
