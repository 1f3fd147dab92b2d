"""The network with its optimiser: one step at a time, the same on any number of processes."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn

from tamp._errors import InputError
from tamp.perception.levels import Precision
from tamp.perception.network.config import NetworkConfig
from tamp.perception.network.model import Where2comm
from tamp.perception.training.loss import frame_loss
from tamp.perception.training.networks import point_feature_scales
from tamp.perception.training.recipe import Recipe
from tamp.perception.training.samples import Sample
from tamp.perception.training.team import Team

_WEIGHT_DECAY = 0.01
_GRADIENT_LIMIT = 5.0
_NORM_MOMENTUM = 0.05


class Learner:
    """Frames go through the network one by one, so a batch of any size fits in memory."""

    def __init__(
        self,
        config: NetworkConfig,
        weights: Mapping[str, Tensor],
        recipe: Recipe,
        device: torch.device,
        team: Team,
    ) -> None:
        self._recipe, self._device, self._team = recipe, device, team
        with torch.random.fork_rng(devices=[]):
            self._network = Where2comm(config)
        self._network.load_state_dict(weights)
        self._network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        for module in self._network.modules():
            if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
                module.momentum = _NORM_MOMENTUM
        self._learnt = {n: p for n, p in self._network.named_parameters() if p.requires_grad}
        self._statistics = [b for b in self._network.buffers() if b.is_floating_point()]
        self._point_weight = self._network.pillar_net.get_parameter("linear.weight")
        self._point_scales = point_feature_scales(config).to(device)
        parameters = self._learnt.values()
        self._optimiser = torch.optim.AdamW(
            [
                {"params": [p for p in parameters if p.ndim > 1], "weight_decay": _WEIGHT_DECAY},
                {"params": [p for p in parameters if p.ndim == 1], "weight_decay": 0.0},
            ],
            betas=(0.9, 0.99),
        )

    def weights(self) -> dict[str, Tensor]:
        """A copy on the CPU, under OpenCOOD's names."""
        return {
            # Each process counts only its own frames, and nothing reads the count.
            name: _on_host(tensor if tensor.is_floating_point() else torch.zeros_like(tensor))
            for name, tensor in self._network.state_dict().items()
        }

    def moments(self) -> dict[str, Tensor]:
        """The optimiser's memory."""
        return {
            f"{name}/{kind}": _on_host(tensor)
            for name, parameter in self._learnt.items()
            for kind, tensor in self._optimiser.state[parameter].items()
        }

    def restore_moments(self, moments: Mapping[str, Tensor]) -> None:
        for key, tensor in moments.items():
            name, kind = key.split("/")
            parameter = self._learnt[name]
            like = tensor if kind == "step" else parameter  # for its device and memory layout
            self._optimiser.state[parameter][kind] = torch.empty_like(like).copy_(tensor)

    def step(self, step: int, samples: Iterable[Sample | InputError | OSError]) -> float:
        """Learn from this process's share of a step's frames. Returns the whole step's loss."""
        parameters = list(self._learnt.values())
        totals, error = self._add_up_frames(step, samples)
        self._team.add_up(totals)
        means = (totals / len(self._recipe.places(step))).float()
        loss, failures = means[-2:].tolist()
        if failures:
            self._team.gather(lambda: _raise_if_any(error))
        if not means.isfinite().all():
            raise InputError(
                f"training diverged at step {step + 1}: the loss is {loss}; "
                f"try a learning rate below {self._recipe.learning_rate}"
            )
        with torch.no_grad():
            for parameter in parameters:
                parameter.grad = torch.empty_like(parameter)
            _unflatten(means, [p.grad for p in parameters if p.grad is not None] + self._statistics)
            # Adam moves every weight at one pace, far too fast for inputs of up to 200 m. These
            # few are learnt as if their inputs had been scaled to about 1.
            before = self._point_weight.clone()
            assert self._point_weight.grad is not None
            self._point_weight.grad *= self._point_scales
            nn.utils.clip_grad_norm_(parameters, _GRADIENT_LIMIT)
            for group in self._optimiser.param_groups:
                group["lr"] = self._recipe.learning_rate_at(step)
            self._optimiser.step()
            self._point_weight.copy_(before.lerp(self._point_weight, self._point_scales))
        return float(loss)

    def _add_up_frames(
        self, step: int, samples: Iterable[Sample | InputError | OSError]
    ) -> tuple[Tensor, InputError | OSError | None]:
        """The sums of gradients, batch norm statistics, losses and failures, end to end.

        Every frame starts from the same statistics, and float64 sums of a few float32 numbers are
        all but exact. So it does not matter which process took which frame.
        """
        recipe, parameters = self._recipe, list(self._learnt.values())
        statistics = _flatten(self._statistics)
        size = sum(p.numel() for p in parameters) + len(statistics) + 2
        wide = torch.float32 if self._device.type == "mps" else torch.float64
        totals = torch.zeros(size, dtype=wide, device=self._device)
        frozen, half = recipe.norms_frozen_at(step), recipe.precision == Precision.BF16
        for sample in samples:
            if not isinstance(sample, Sample):
                totals[-1] = 1
                return totals, sample
            _unflatten(statistics, self._statistics)
            with torch.autocast(self._device.type, torch.bfloat16, enabled=half):
                loss = frame_loss(
                    self._network, sample.to(self._device), recipe.receiver, norms_frozen=frozen
                )
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            totals[:-1] += _flatten([*gradients, *self._statistics, loss.detach()])
        return totals, None


def _raise_if_any(error: Exception | None) -> None:
    if error is not None:
        raise error


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone(memory_format=torch.contiguous_format)


def _flatten(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def _unflatten(flat: Tensor, tensors: list[Tensor]) -> None:
    sizes = [tensor.numel() for tensor in tensors]
    for tensor, values in zip(tensors, flat[: sum(sizes)].split(sizes), strict=True):
        tensor.copy_(values.view(tensor.shape))
