"""What `tamp.report` exported before the pipeline had a package, and still does."""

from tamp.pipeline import run_demo, run_pipeline, view

__all__ = ["run_demo", "run_pipeline", "view"]
