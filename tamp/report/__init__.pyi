from ._pipeline import run_demo as run_demo
from ._pipeline import run_pipeline as run_pipeline
from ._pipeline import view as view
from .figures.fits import save_fit_figures as save_fit_figures
from .figures.sweeps import save_sweep_figures as save_sweep_figures
from .method_comparison import MethodComparison as MethodComparison
from .outcome import PipelineResult as PipelineResult
