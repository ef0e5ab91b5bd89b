"""Cluster a reference's draws, project them onto submodels, and predict from the result."""

from projsel.projection.clustering import cluster_draws, thin_draws
from projsel.projection.projector import Projector
from projsel.projection.targets import Targets, cluster_targets, draw_targets

__all__ = ["Projector", "Targets", "cluster_draws", "cluster_targets", "draw_targets", "thin_draws"]
