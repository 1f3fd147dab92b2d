"""The layer that turns each pillar's points into one vector."""

import torch
from torch import Tensor, nn

from tamp.perception.models.config import NORM_EPS, NetworkConfig
from tamp.perception.models.pillars import POINT_FEATURES, Pillars


class PillarNet(nn.Module):
    """Linear, batch norm, ReLU, then the maximum over a pillar's slots.

    An empty slot is zero before the linear layer, yet counts in the batch statistics and in the
    maximum. All empty slots are alike, so they are accounted for and never stored.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.slots = config.max_points_per_pillar
        self.linear = nn.Linear(POINT_FEATURES, config.pillar_width, bias=False)
        self.norm = nn.BatchNorm1d(config.pillar_width, eps=NORM_EPS)

    def forward(self, pillars: Pillars) -> Tensor:
        """One float32 vector a pillar: (pillar, channel)."""
        # Coordinates of up to 200 m would lose decimetres in half precision.
        with torch.autocast(pillars.features.device.type, enabled=False):
            mean, variance = self._statistics(pillars)
            scale = self.norm.weight * torch.rsqrt(variance + NORM_EPS)
            of_empty_slot = self.norm.bias - mean * scale
            weight = self.linear.weight * scale[:, None]
            of_points = nn.functional.linear(pillars.features, weight, of_empty_slot)
            # Starting the maximum at zero or above is the ReLU.
            floor = (pillars.point_counts < self.slots)[:, None] * of_empty_slot.relu()
            target = pillars.pillar_of_point[:, None].expand_as(of_points)
            return floor.scatter_reduce(0, target, of_points, "amax")

    def _statistics(self, pillars: Pillars) -> tuple[Tensor, Tensor]:
        running_mean, running_variance = self.norm.running_mean, self.norm.running_var
        assert running_mean is not None and running_variance is not None
        slots = len(pillars.pixels) * self.slots
        if not self.norm.training or slots < 2:
            return running_mean, running_variance
        # The layer is linear, so its statistics follow from the moments of its ten inputs.
        inputs, weight = pillars.features, self.linear.weight
        input_mean = inputs.sum(0) / slots
        covariance = inputs.T @ inputs / slots - torch.outer(input_mean, input_mean)
        mean = weight @ input_mean
        variance = ((weight @ covariance) * weight).sum(1).clamp(min=0)
        with torch.no_grad():
            batches = self.norm.num_batches_tracked
            assert batches is not None
            batches += 1
            momentum = self.norm.momentum or 1 / int(batches)
            running_mean.lerp_(mean, momentum)
            running_variance.lerp_(variance * slots / (slots - 1), momentum)
        return mean, variance
