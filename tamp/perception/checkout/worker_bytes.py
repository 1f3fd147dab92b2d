"""Counts what a checkout's senders transmit. Like `worker.py`, it runs in the checkout's Python."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

_BOX_BYTES = 32  # seven float32 and a score
# The module that takes the senders' maps, in models whose code is known to send them whole.
# A `shrink_conv` is watched at its output, since these models pad the maps before they fuse them.
_MAPS_AT = {
    "point_pillar_v2vnet": "fusion_net",
    "point_pillar_fcooper": "fusion_net",
    "point_pillar_intermediate_V2VAM": "fusion_net",
    "point_pillar_transformer": "shrink_conv",
    "point_pillar_cobevt": "shrink_conv",
    "point_pillar_fax": "shrink_conv",
    "point_pillar_coalign": "fusion_net.0",
    "point_pillar_intermediate": "backbone.fuse_modules.0",
    "point_pillar_baseline": "fusion_net",
    "point_pillar_baseline_multiscale": "fusion_net.0",
    "heter_model_baseline": "fusion_net",
    "heter_model_baseline_ms": "fusion_net.0",
    "heter_pyramid_collab": "pyramid_backbone.resnet",
}
_DECODERS = ("naive_compressor.decoder", "compressor.decoder")
_MASKED_MAPS_AT = ("fusion_net.fuse_modules.0", "fusion_net.fuse_modules")


class ByteCounter:
    """Sets a model's threshold, if it has one, and watches its masks and maps."""

    def __init__(self, model: Any, config: Any, job: dict[str, Any]) -> None:
        self.config, self.job = config, job
        self.modules = modules = dict(model.named_modules())
        self.masker, self.threshold_name = None, ""
        for path, module in modules.items():
            for name in {"threshold", "thre"} & set(vars(module)):
                if "communication" in (path.split(".")[-1] + type(module).__name__).lower():
                    self.masker, self.threshold_name = module, name
        self.own_threshold = getattr(self.masker, self.threshold_name, 0.0)
        if getattr(modules.get("fusion_net"), "fully", False):
            self.masker = None
        places: tuple[str, ...] = ()
        if self.threshold_name:
            places = _MASKED_MAPS_AT
        elif config["model"]["core_method"] in _MAPS_AT:
            places = (*_DECODERS, _MAPS_AT[config["model"]["core_method"]])
        if getattr(modules.get("backbone"), "compress", False):  # each scale has its own coder
            places = ()
        self.place = next((place for place in places if place in modules), "")
        if self.place:
            modules[self.place].register_forward_hook(self._see_maps)
        if self.masker is not None:
            self.masker.register_forward_pre_hook(self._before_masking)
            self.masker.register_forward_hook(self._after_masking)

    def describe(self) -> dict[str, Any]:
        """Say whether there are levels, and what is counted; None if nothing can be."""
        side = "leave" if self.place == "shrink_conv" else "enter"
        counted = f"the float32 maps that {side} `{self.place}`" if self.place else None
        if self.job["fusion"] == "early":
            counted = f"{self.job['point_bytes']} bytes for each point in range"
        elif self.job["fusion"] == "late":
            counted = f"{_BOX_BYTES} bytes for each box above the score threshold"
        return {
            "counted": counted,
            "threshold": None if self.masker is None else float(self.own_threshold),
            "serves_edge": self.threshold_name != "thre",
            "masks_one_scale": hasattr(self.modules.get("backbone"), "resnet"),
        }

    def begin(self, threshold: float) -> None:
        """Get ready for one call of the model."""
        self.masks: list[Any] = []
        self.maps_shape: Any = None
        self.confidence: Any = None
        if self.masker is not None:
            setattr(self.masker, self.threshold_name, threshold)

    def _see_maps(self, _: Any, arguments: Any, output: Any) -> None:
        maps = output if self.place == "shrink_conv" else arguments[0]
        if self.maps_shape is None and torch.is_tensor(maps) and maps.dim() == 4:
            self.maps_shape = maps.shape

    def _before_masking(self, _: Any, arguments: Any) -> Any:
        if not arguments or not isinstance(arguments[0], (list, tuple)):
            return None
        logits = arguments[0][0]  # (sensor, anchor, y, x)
        smooth = getattr(self.masker, "gaussian_filter", lambda maps: maps)
        self.confidence = smooth(logits.sigmoid().max(dim=1, keepdim=True)[0])[:, 0]
        # OpenCOOD never masks its first sensor. For `edge`, a spare copy takes that place.
        return (
            None
            if self.job["first_sender"]
            else ([torch.cat([logits[:1], logits])], *arguments[1:])
        )

    def _after_masking(self, _: Any, __: Any, output: Any) -> Any:
        if not self.job["first_sender"]:
            output = (output[0][1:], *output[1:])
        for item in output if isinstance(output, tuple) else [output]:
            if torch.is_tensor(item) and item.dim() == 4 and ((item == 0) | (item == 1)).all():
                self.masks.append(item)
        return output

    def sensor_bytes(self, agents: Any, outputs: Any) -> list[int] | None:
        """What each sensor sent in the last call, or None if that could not be seen."""
        if len(agents) == self.job["first_sender"]:
            return [0]
        sent = self._whole_bytes(agents, outputs)
        if sent is None:
            return None
        if self.masker is not None:
            if [len(masks) <= len(agents) for masks in self.masks] != [True]:  # one a sensor, once
                return None
            shares = [int(mask.sum()) / mask.numel() for mask in self.masks[0]]
            sent = [size * share for size, share in zip(sent, shares)]  # noqa: B905
        sent += [0] * (len(agents) - len(sent))  # sensors with no point, at the end, have no map
        return [round(size) if i >= self.job["first_sender"] else 0 for i, size in enumerate(sent)]

    def _whole_bytes(self, agents: Any, outputs: Any) -> list[Any] | None:
        if self.job["sender_bytes"]:
            return [self.job["sender_bytes"]] * len(agents)
        if self.job["fusion"] == "early":
            return [self.job["point_bytes"] * self._points_in_range(a) for a in agents.values()]
        if self.job["fusion"] == "late":
            names = ("ego", *list(agents)[1:])
            least = self.config["postprocess"].get("target_args", {}).get("score_threshold")
            keys = {"psm", "cls_preds", "cls"}.intersection(*outputs.values())
            if least is None or len(keys) != 1:
                return None
            [key] = keys
            found = {name: int((out[key].sigmoid() > least).sum()) for name, out in outputs.items()}
            return [_BOX_BYTES * found.get(name, 0) for name in names]
        if self.maps_shape is None:
            return None
        return [4 * self.maps_shape[1:].numel()] * int(self.maps_shape[0])

    def _points_in_range(self, agent: Any) -> int:
        pose = agent["params"]["gt_transformation_matrix"].astype(np.float32)
        xyz = agent["unmoved_points"][:, :3] @ pose[:3, :3].T + pose[:3, 3]
        low, high = np.reshape(self.config["preprocess"]["cav_lidar_range"], (2, 3))
        return int(((xyz > low) & (xyz < high)).all(axis=1).sum())
