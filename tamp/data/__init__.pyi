from .dataset import Dataset as Dataset
from .dataset import Frame as Frame
from .dataset import Sequence as Sequence
from .inspection import inspect as inspect
from .labels import Truth as Truth
from .opening import open_dataset as open_dataset
from .pcd import read_pcd as read_pcd
from .scenes import generate_scenes as generate_scenes
