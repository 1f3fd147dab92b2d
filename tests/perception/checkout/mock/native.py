"""tamp's reference networks as models of a mock checkout, for `verify` to compare with."""

from pathlib import Path

import numpy as np
import torch
from torch import nn

from tamp.data.benchmarks import RCOOPER
from tamp.data.geometry import corners
from tamp.perception.models.boxes import anchor_boxes, candidate_boxes, suppress
from tamp.perception.models.late import Late
from tamp.perception.models.registry import network_config
from tamp.perception.models.stages import Prediction, make_pillars
from tamp.perception.models.where2comm import Where2comm


class Communication(nn.Module):
    def __init__(self, confidence):
        super().__init__()
        self.threshold, self.confidence = 0.01, confidence

    def forward(self, logits, _):
        masks = self.confidence(logits[0])[:, None] > self.threshold
        masks[0] = True
        return masks, None


class Wrapped:
    def forward(self, inputs):
        slots, places, counts = inputs["processed_lidar"].values()
        filled = torch.arange(slots.shape[1]) < counts[:, None]
        sensors = range(inputs["record_len"])
        clouds = [slots[filled & (places[:, :1] == sensor)].numpy() for sensor in sensors]
        found = self.heads_for(make_pillars(clouds, self.config, keep_intensity=True))
        return {"psm": found.score_logits, "rm": found.box_deltas, "decode": self.decode}

    def decode(self, inputs, outputs):
        maps = (torch.cat([each[key] for each in outputs.values()]) for key in ("psm", "rm"))
        found = candidate_boxes(Prediction(*maps), anchor_boxes(self.config), self.config)
        poses = np.array([entry["transformation_matrix"] for entry in inputs.values()])
        boxes, scores = suppress(found, poses, self.config.nms_iou, RCOOPER)
        return (corners(boxes), scores) if len(boxes) else (None, None)


class Plain(Wrapped, Late):
    def heads_for(self, pillars):
        return self.predict(self, pillars)


class Masked(Wrapped, Where2comm):
    def __init__(self, config):
        super().__init__(config)
        self.fusion_net.update({"masker": Communication(self.confidence)})
        self.fusion_net.update({"fuse_modules": nn.Identity()})

    def heads_for(self, pillars):
        encoding = self.encode(pillars)
        masks, _ = self.fusion_net.masker([encoding.alone.score_logits], 1)
        features = self.fusion_net.fuse_modules(encoding.features)
        return self.fuse(features, masks[:, 0], [pillars.clouds])


def create(config):
    own = {key: config[key] for key in ("fusion", "model", "preprocess", "postprocess")}
    kind = Masked if "where2comm" in config["model"]["core_method"] else Plain
    return kind(network_config(own, Path("config.yaml")))
