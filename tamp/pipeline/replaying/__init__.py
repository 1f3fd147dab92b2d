"""Replay: schedules played over stored detections, to measure the AP that they deliver."""
