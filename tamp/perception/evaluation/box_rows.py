"""The columns of box files, which `box_files` now holds."""

from tamp.perception.evaluation.box_files import BOX_COLUMNS as BOX_COLUMNS
from tamp.perception.evaluation.box_files import OUTSIDE_COLUMNS as OUTSIDE_COLUMNS
from tamp.perception.evaluation.box_files import POSE_COLUMNS as POSE_COLUMNS
from tamp.perception.evaluation.box_files import RULES_COLUMN as RULES_COLUMN
from tamp.perception.evaluation.box_files import rules_cell as rules_cell
