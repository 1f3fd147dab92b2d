"""tamp's reference network behind the few names that `tamp verify` calls in OpenCOOD."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import yaml

from tamp.data.geometry import corners
from tamp.perception.models.boxes import anchor_boxes, final_boxes
from tamp.perception.models.opencood_config import network_config
from tamp.perception.models.pillars import make_pillars
from tamp.perception.models.where2comm import Where2comm


def load_yaml(path):
    config = network_config(yaml.safe_load(Path(path).read_text()), Path(path))
    return {"model": {"args": config}, "postprocess": config}


class PointPillarWhere2comm(Where2comm):
    def __init__(self, config):
        super().__init__(config)
        self.fusion_net.naive_communication.forward = self.masks

    def masks(self, confidences, _):
        masks = confidences[0] > self.fusion_net.naive_communication.threshold
        masks[0] = True
        return masks, None

    def forward(self, inputs):
        slots, places, counts = inputs["processed_lidar"].values()
        filled = torch.arange(slots.shape[1]) < counts[:, None]
        sensors = range(inputs["record_len"])
        clouds = [slots[filled & (places[:, :1] == sensor)].numpy() for sensor in sensors]
        encoding = self.encode(make_pillars(clouds, self.config, keep_intensity=True))
        confidence = self.confidence(encoding.alone.score_logits)
        masks, _ = self.fusion_net.naive_communication([confidence], 1)
        return self.fuse(encoding.features, masks, [len(clouds)])


def build_postprocessor(config, _):
    anchors = anchor_boxes(config)

    def post_process(_, outputs):
        [(boxes, scores)] = final_boxes(outputs["ego"], anchors, config)
        return (corners(boxes), scores) if len(boxes) else (None, None)

    return SimpleNamespace(generate_anchor_box=lambda: np.zeros(1), post_process=post_process)
