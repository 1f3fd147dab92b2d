import pytest
import torch
import yaml

from tamp.perception import train
from tests.data.builders import write_dataset
from tests.perception.tiny import opencood_config


@pytest.fixture(autouse=True)
def one_thread():
    """As torchrun's workers have. The order of sums, and so the last bit, depends on it."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """Eight frames to learn from and eight held out, of two and of four sensors."""
    return write_dataset(tmp_path_factory.mktemp("scenes"), scenes=("11-12", "21-22-23-24"))


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    path = tmp_path_factory.mktemp("network") / "tiny.yaml"
    path.write_text(yaml.safe_dump(opencood_config(range_m=(-16, -16, -11, 16, 16, 0))))
    return path


@pytest.fixture
def quick(scenes, network, tmp_path):
    """Train the tiny network for an epoch, into a folder of this name."""

    def run(name="out", dataset=scenes, **options):
        defaults = {"network": network, "epochs": 1, "validation_frames": 1, "device": "cpu"}
        return train(dataset, tmp_path / name, **{**defaults, **options})

    return run
