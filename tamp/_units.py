"""Units on which tables, models and detections must agree."""

BYTES_PER_MB = 1e6 / 8  # Mb is megabits throughout, as in the paper
