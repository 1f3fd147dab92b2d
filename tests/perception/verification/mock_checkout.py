"""tamp's reference network behind the few names that `tamp verify` calls in OpenCOOD."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import yaml

from tamp.data.benchmarks import RCOOPER
from tamp.data.geometry import corners
from tamp.perception.models.boxes import anchor_boxes, candidate_boxes
from tamp.perception.models.late import Late
from tamp.perception.models.opencood_config import network_config
from tamp.perception.models.pillars import make_pillars
from tamp.perception.models.stages import Prediction
from tamp.perception.models.suppression import suppress
from tamp.perception.models.where2comm import Where2comm


def load_yaml(path):
    config = network_config(yaml.safe_load(Path(path).read_text()), Path(path))
    return {"model": {"args": config}, "postprocess": config}


def pillars_of(inputs, config):
    slots, places, counts = inputs["processed_lidar"].values()
    filled = torch.arange(slots.shape[1]) < counts[:, None]
    sensors = range(inputs["record_len"])
    clouds = [slots[filled & (places[:, :1] == sensor)].numpy() for sensor in sensors]
    return make_pillars(clouds, config, keep_intensity=True)


def as_output(prediction):
    return {"psm": prediction.score_logits, "rm": prediction.box_deltas}


class PointPillar(Late):
    def forward(self, inputs):
        return as_output(self.predict(self, pillars_of(inputs, self.config)))


class PointPillarWhere2comm(Where2comm):
    def __init__(self, config):
        super().__init__(config)
        self.fusion_net.naive_communication.forward = self.masks

    def masks(self, confidences, _):
        masks = confidences[0] > self.fusion_net.naive_communication.threshold
        masks[0] = True
        return masks, None

    def forward(self, inputs):
        pillars = pillars_of(inputs, self.config)
        encoding = self.encode(pillars)
        confidence = self.confidence(encoding.alone.score_logits)
        masks, _ = self.fusion_net.naive_communication([confidence], 1)
        return as_output(self.fuse(encoding.features, masks, [pillars.clouds]))


def build_postprocessor(config, _):
    anchors = anchor_boxes(config)

    def post_process(inputs, outputs):
        maps = (torch.cat([one[key] for one in outputs.values()]) for key in ("psm", "rm"))
        found = candidate_boxes(Prediction(*maps), anchors, config)
        poses = np.array([one["transformation_matrix"].tolist() for one in inputs.values()])
        boxes, scores = suppress(found, poses, config.nms_iou, RCOOPER)
        return (corners(boxes), scores) if len(boxes) else (None, None)

    return SimpleNamespace(generate_anchor_box=lambda: np.zeros(1), post_process=post_process)
