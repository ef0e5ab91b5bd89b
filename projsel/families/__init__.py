"""Likelihoods. A family is one class in one module of this folder, found by its ``name``."""

from projsel.families.base import Family, get_family

__all__ = ["Family", "get_family"]
