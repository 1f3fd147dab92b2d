"""A checkout and its checkpoint as files. Nothing here runs any of their code."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from tamp._errors import InputError, warn
from tamp._files.documents import read_yaml
from tamp._files.hashes import file_sha256
from tamp.perception.models.checkpoint import CONFIG, find_weights, read_weights, some_names
from tamp.perception.models.config import value_at

_NEEDED = ("model.core_method", "fusion.core_method", "postprocess.core_method")
_PLACES = ("name", "root_dir", "validate_dir", "test_dir", "data_dir")  # no result depends on them


@dataclass(frozen=True)
class CheckoutModel:
    """Weights and a config, with the package whose code runs them."""

    package: Path  # like `OpenCOOD/opencood`
    path: Path  # the weights file
    sha256: str
    weights: dict[str, Tensor] = field(repr=False)
    opencood_config: dict[str, Any] = field(repr=False)

    def value(self, key: str) -> Any:
        """Look up a dotted key of the config; None if it is absent."""
        return value_at(self.opencood_config, key)

    @property
    def fusion(self) -> Literal["intermediate", "early", "late"]:
        """What the sensors share: features, points or boxes."""
        name = str(self.value("fusion.core_method")).lower()
        return "late" if "late" in name else "early" if "early" in name else "intermediate"

    @property
    def name(self) -> str:
        """The method's name in runs and tables. One model class may serve several methods."""
        variant = self.value("model.args.fusion_method") or self.fusion
        core = self.value("model.core_method")
        return str(core) if variant == "intermediate" else f"{core} {variant}"

    @property
    def modality(self) -> str | None:
        """The one LiDAR encoder that a `heter` config of HEAL gives to every sensor."""
        if self.value("heter") is None:
            return None
        used = set((self.value("heter.mapping_dict") or {}).values())
        kinds = [self.value(f"heter.modality_setting.{name}.sensor_type") for name in used]
        if kinds != ["lidar"] or used & set(self.value("heter.lidar_channels_dict") or ()):
            raise InputError(
                f"{self.path.with_name(CONFIG)}: tamp gives every sensor's full LiDAR scan to one "
                "encoder, so heter.mapping_dict must map all to one such modality"
            )
        return str(used.pop())

    def hashes(self, imported: Iterable[str | None]) -> dict[str, str]:
        """Hash the config, the imported source files, and those that they may import later."""
        config = {key: value for key, value in self.opencood_config.items() if key not in _PLACES}
        hashes = {CONFIG: hashlib.sha256(json.dumps(config, default=str).encode()).hexdigest()}
        root, files = self.package.parent, [Path(file) for file in imported if file]
        imports = re.compile(
            rf"^\s*(?:from|import) ({self.package.name}[\w.]*)(?: import (\w+))?", re.M
        )
        for file in files:  # grows meanwhile
            if not file.is_relative_to(root):
                raise InputError(f"{self.package}: its Python imports another copy, {file}")
            name = file.relative_to(root).as_posix()
            if name not in hashes and file.is_file():
                hashes[name] = file_sha256(file)
                for module, member in imports.findall(file.read_text(errors="replace")):
                    folder = module.replace(".", "/")
                    files += [root / f"{folder}.py", root / folder / f"{member}.py"]
        return {name: digest[:12] for name, digest in sorted(hashes.items())}


def load_checkout_model(checkpoint: Path, checkout: Path, plugin: str | None) -> CheckoutModel:
    """Read a checkpoint of any model as data, and find the package that has this model."""
    if not checkpoint.exists():
        raise InputError(f"{checkpoint}: no such checkpoint folder or file")
    config_path = (checkpoint if checkpoint.is_dir() else checkpoint.parent) / CONFIG
    if not config_path.is_file():
        raise InputError(f"{config_path}: not found; a checkpoint needs its config beside it")
    config = read_yaml(config_path)
    if missing := [key for key in _NEEDED if value_at(config, key) is None]:
        raise InputError(f"{config_path}: not an OpenCOOD config; it lacks {', '.join(missing)}")
    range_m = value_at(config, "preprocess.cav_lidar_range")
    if not isinstance(range_m, list) or [type(x) in (int, float) for x in range_m] != [True] * 6:
        raise InputError(f"{config_path}: preprocess.cav_lidar_range must be six numbers")
    if not str(config.get("yaml_parser", "absent")).isidentifier():  # checkouts `eval` it
        raise InputError(f"{config_path}: yaml_parser must be the name of a function")
    if "camera" in str(config.get("input_source")) and "heter" not in config:
        raise InputError(f"{config_path}: its input_source has cameras, and tamp reads only LiDAR")
    package = find_package(checkout, str(value_at(config, "model.core_method")), plugin)
    path = _weights_file(checkpoint, package)
    weights = read_weights(path)
    if all(name.startswith("module.") for name in weights):  # of DistributedDataParallel
        weights = {name.removeprefix("module."): tensor for name, tensor in weights.items()}
    if broken := [name for name, tensor in weights.items() if tensor.isnan().any()]:
        raise InputError(f"{path}: NaN values in {some_names(broken)}")
    return CheckoutModel(package, path, file_sha256(path), weights, config)


def find_package(checkout: Path, model: str, plugin: str | None) -> Path:
    """Find the folder that holds `models/<model>.py`. DAIR-RCooper has two; `plugin` chooses."""
    if not checkout.is_dir():
        raise InputError(f"{checkout}: no such folder; --opencood names a checkout of OpenCOOD")
    checkout = checkout.resolve()
    near = [checkout, *checkout.glob("*/"), *checkout.glob("*_plugin/*/")]
    near += checkout.glob("codes/*_plugin/*/")
    if plugin:  # whichever of DAIR-RCooper's folders was named
        near += [path for up in checkout.parents[:2] for path in up.glob("*_plugin/opencood")]
    packages = sorted({path for path in near if (path / "models" / f"{model}.py").is_file()})
    packages = [path for path in packages if path.parent.name == f"{plugin}_plugin"] or packages
    if not packages:
        raise InputError(
            f"{checkout}: not an OpenCOOD checkout with this method; no opencood/models/{model}.py"
        )
    if len(packages) > 1:
        places = " and ".join(str(path) for path in packages)
        raise InputError(f"{places} both have {model}; name the one that trained the checkpoint")
    return packages[0]


def _weights_file(checkpoint: Path, package: Path) -> Path:
    """Take the file that the checkout's own loader would: HEAL's prefers the best epoch."""
    loader = package / "tools" / "train_utils.py"
    best = list(checkpoint.glob("net_epoch_bestval_at*.pth"))
    if len(best) != 1 or not loader.is_file() or b"bestval_at" not in loader.read_bytes():
        return find_weights(checkpoint)
    if len(list(checkpoint.glob("*.pth"))) > 1:
        warn(f"{checkpoint}: took {best[0].name}, as the checkout does; name a file to choose it")
    return best[0]
