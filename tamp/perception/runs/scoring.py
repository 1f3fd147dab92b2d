"""Moved to `merge`."""

from tamp.perception.runs.merge import ap_table as ap_table
