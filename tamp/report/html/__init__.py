"""The HTML report. It shows results, and computes none."""
