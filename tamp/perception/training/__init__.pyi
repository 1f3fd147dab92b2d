from .driver import TrainingResult as TrainingResult
from .driver import train as train
from .settings import TrainingSettings as TrainingSettings
