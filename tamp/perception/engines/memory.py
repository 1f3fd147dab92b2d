"""Moved to `devices`."""

from tamp.perception.devices import first_line as first_line
from tamp.perception.devices import is_out_of_memory as is_out_of_memory
