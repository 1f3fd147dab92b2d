"""A model of a mock checkout: it puts a box on each cell in which a sensor has many points."""

import itertools
import os

import torch
from torch import nn

SIGNS = torch.tensor([(x, y, z) for z in (-1, 1) for x, y in ((1, -1), (1, 1), (-1, 1), (-1, -1))])
CALLS = itertools.count()
SEEN = []  # what each call was given, for tests that run the checkout in their own process


class Communication(nn.Module):
    def __init__(self, threshold):
        super().__init__()
        self.threshold = threshold

    def forward(self, logits, _):
        masks = (logits[0].sigmoid() > self.threshold).float()
        masks[0] = 1
        return masks, masks.mean()


class Fusion(nn.Module):
    def __init__(self, args):
        super().__init__()
        self.fuse_modules = nn.Identity()
        self.masker = Communication(args["threshold"]) if "threshold" in args else None

    def forward(self, maps, logits):
        if self.masker:
            maps = maps * self.masker([logits], 1)[0]
        return self.fuse_modules(maps).amax(0, keepdim=True)


class Model(nn.Module):
    def __init__(self, args):
        super().__init__()
        self.fusion_net, self.cls_head = Fusion(args), nn.Conv2d(2, 1, 1)
        self.low_m = torch.tensor(args["lidar_range"][:2])

    def forward(self, inputs):
        SEEN.append(inputs)
        print("a model may print, with no newline", end="")
        if next(CALLS) == int(os.environ.get("MOCK_FAILS_AT", -1)):
            raise ValueError("the fork's own words")
        _, places, counts = inputs["processed_lidar"].values()
        maps = torch.zeros(inputs["record_len"], 2, 24, 32)
        maps[places[:, 0], :, places[:, 2], places[:, 3]] = counts[:, None].float()
        fused = self.fusion_net(maps, self.cls_head(maps))
        return {"psm": self.cls_head(fused), "decode": self.decode}

    def decode(self, _, outputs):
        scores = outputs["ego"]["psm"][0, 0].sigmoid()
        cells = (scores > 0.5).nonzero().flip(1)
        centres = torch.cat([self.low_m + 2 * cells + 1, -torch.ones(len(cells), 1)], 1)
        corners = centres[:, None] + SIGNS * torch.tensor([2, 1, 0.75])
        return (corners, scores[scores > 0.5]) if len(cells) else (None, None)
