"""Training of Where2comm, on one device or under torchrun."""

from tamp.perception.training.driver import TrainingResult, train

__all__ = ["TrainingResult", "train"]
