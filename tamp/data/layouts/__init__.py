"""Ways that a dataset lies on disk. A new one is a module here and a line in `LAYOUTS`."""

from tamp.data.layouts import converted, raw, vehicle
from tamp.data.layouts.base import Layout

LAYOUTS: dict[str, Layout] = {  # tried in this order
    "raw": raw,
    "vehicle": vehicle,
    "converted": converted,
}
