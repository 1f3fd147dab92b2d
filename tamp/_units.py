"""Units on which tables, models and detections must agree."""

BYTES_PER_MEGABIT = 1e6 / 8  # Mb is megabits throughout, as in the paper
