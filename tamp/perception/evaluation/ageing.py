"""The ground truth at any age, which `recordings` now holds."""

from tamp.perception.evaluation.recordings import AgedScenario as AgedScenario
from tamp.perception.evaluation.recordings import truth_at_ages as truth_at_ages
