"""Write records to netCDF files, and read them back."""

from projsel.archive.saveable import Saveable

__all__ = ["Saveable"]
