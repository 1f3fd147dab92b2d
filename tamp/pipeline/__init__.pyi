from .demo import run_demo as run_demo
from .method_settings import MethodComparisonSettings as MethodComparisonSettings
from .methods import compare_methods as compare_methods
from .run import run_pipeline as run_pipeline
from .settings import PipelineSettings as PipelineSettings
from .settings import ViewSettings as ViewSettings
from .viewing import view as view
