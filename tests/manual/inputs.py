"""The small synthetic inputs that the manual's blocks find in their folder.

Each is built once a session, and only for pages that name it.
"""

import os
import re
import shutil
import warnings
from pathlib import Path

from tamp import TampWarning
from tests.manual.blocks import ROOT

# RCooper's own scenes, each with a training and a validation sequence of its published split.
SCENES = {"corridor": ("106-105", 0, 1), "intersection": ("117-118-120-119", 0, 2)}
TRAINING_FRAMES, VALIDATION_FRAMES = 3, 8
VOLUMES_MB = (0.02, 0.05, 0.15, 0.4, 1.5)
ROAD = """\
slots = 400
volumes = 6
capacity = 2
budget_mb = 0.2
rate_mbps = [0.1, 2.0]

[[regions]]
model = "models/corridor.json"
count = 3

[[regions]]
model = "models/intersection.json"
count = 2
"""


class Inputs:
    def __init__(self, store):
        self._store = store

    def __getitem__(self, name):
        """The session's copy, which nothing may change."""
        path = self._store / name
        if not path.exists():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TampWarning)  # such as how few sequences there are
                BUILDERS[name](self, path)
        return path

    def copy(self, name, to):
        """Put an input at another path too."""
        to.parent.mkdir(parents=True, exist_ok=True)
        if self[name].is_dir():
            shutil.copytree(self[name], to, copy_function=_link_clouds)
            return
        for file in self._store.glob(f"{Path(name).stem}.*"):  # with its side files
            shutil.copy(file, to.with_name(to.stem + "".join(file.suffixes)))

    def copy_those_named(self, text, folder):
        """Give a page the inputs that its text reads: not those that it writes before that."""
        names, text = set(), text.replace("tamp run", "")
        for name in BUILDERS:
            first = re.search(rf"(--out |--truth-out )?(?<![\w/-]){re.escape(name)}(?![\w-])", text)
            if first and not first[1]:
                names |= {name, "models"} if name == "road.toml" else {name}
        for name in names:
            self.copy(name, folder / name)


def _link_clouds(source, to):
    (os.link if source.endswith(".pcd") else shutil.copy)(source, to)


def _rcooper(inputs, path):
    from tamp.data import generate_scenes, open_dataset

    generated = path.with_name("generated")
    generate_scenes(generated, seed=20, sequences=2, frames=VALIDATION_FRAMES, show_progress=False)
    for sequence in open_dataset(generated).sequences:
        scene, *numbers = SCENES[sequence.scenario]
        old_scene, old_number = sequence.name.split("/seq-")
        for old, new in zip(old_scene.split("-"), scene.split("-"), strict=True):
            for part, files in (("data", "lidar/*.pcd"), ("label", "*.json")):
                folder = path / part / scene / new / f"seq-{numbers[int(old_number)]}"
                os.renames(generated / part / old_scene / old / f"seq-{old_number}", folder)
                if old_number == "0":
                    for file in sorted(folder.glob(files))[TRAINING_FRAMES:]:
                        file.unlink()
            calibration = Path("calib", "lidar2world")
            (path / calibration).mkdir(parents=True, exist_ok=True)
            shutil.copy(generated / calibration / f"{old}.json", path / calibration / f"{new}.json")
    shutil.copy(generated / "synthetic.json", path)


def _opv2v(inputs, path):
    from tests.data.vehicle_builders import write_vehicle_dataset

    for seed, split in enumerate(("train", "validate", "test")):
        write_vehicle_dataset(path, split=split, seed=seed)


def _checkpoint(inputs, path):
    from tamp.perception.weights import bundled_checkpoint

    shutil.copytree(bundled_checkpoint(), path)


def _run(inputs, path):
    from tamp.data import open_dataset
    from tamp.perception import infer

    dataset = open_dataset(inputs["RCooper"], split="val")
    infer(dataset, inputs["corridor_where2comm"], path, volumes_mb=VOLUMES_MB, receiver="edge")


def _box_files(inputs, path):
    from tamp.perception import export_run

    detections, truth = path.with_name("detections.csv"), path.with_name("truth.csv")
    export_run(inputs["run"], detections, truth_out=truth)


def _table(inputs, path):
    from tamp.perception import ap_table

    ap_table(inputs["run"], aoi_s=(0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1)).write(path)


def _models(inputs, path):
    """Made up, so that a page about schedules need not wait for a network."""
    from tamp.fitting import PenaltyModel, save_model

    corridor = {"kappa": 0.9, "lambda": 1.2, "lambda0": 12.5, "mu": 0.02, "nu": 2.5}
    intersection = {"alpha": 0.6, "beta": 3.0, "gamma": 200.0, "delta": 0.6, "epsilon": 0.3}
    ranges = {"volume_range_mb": (VOLUMES_MB[0], VOLUMES_MB[-1]), "aoi_range_s": (0, 1)}
    for scenario, name, parameters, sensors in (
        ("corridor", "sigmoid-exponential", corridor, 2),
        ("intersection", "dual-exponential", intersection, 4),
    ):
        model = PenaltyModel(
            name=name, parameters=parameters, sensors=sensors, synthetic=True, **ranges
        )
        save_model(model, path / f"{scenario}.json")


BUILDERS = {
    "RCooper": _rcooper,
    "OPV2V": _opv2v,
    "corridor_where2comm": _checkpoint,
    "intersection_where2comm": _checkpoint,
    "run": _run,
    "detections.csv": _box_files,
    "truth.csv": _box_files,
    "ap_table.csv": _table,
    "models": _models,
    "road.toml": lambda inputs, path: path.write_text(ROAD),
    "examples": lambda inputs, path: shutil.copytree(ROOT / "examples", path),
}
