"""A codec of your own: eight bits a value.

Run this file, or pass `--load examples/own_codec.py --codec 8-bit` to `tamp infer`.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch

from tamp.data import generate_scenes
from tamp.perception import Codec, ap_table, bundled_checkpoint, infer, register_codec


@register_codec
class EightBit(Codec):
    """Features come out of a ReLU, so each channel needs only its largest value as a scale."""

    name = "8-bit"

    def encode(self, values, weights):
        """`values` are (pixel, channel). tamp adds the header and the positions."""
        scales = values.amax(0).clamp(min=1e-12) / 255
        levels = (values / scales).round().to(torch.uint8)
        return scales.cpu().numpy().astype("<f4").tobytes() + levels.cpu().numpy().tobytes()

    def decode(self, data, weights):
        """Both of numpy's calls raise `ValueError` for bytes that do not fit, as they should."""
        scales = np.frombuffer(data, "<f4", self.channels)
        levels = np.frombuffer(data, np.uint8, offset=scales.nbytes).reshape(-1, self.channels)
        return torch.from_numpy(levels * scales)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scenes = generate_scenes(Path(folder, "scenes"), sequences=1, frames=3, scenario="corridor")
        options = {"receiver": "edge", "thresholds": [0.1]}
        for codec in "float32", "8-bit":
            run = infer(scenes, bundled_checkpoint(), Path(folder, codec), codec=codec, **options)
            [row] = ap_table(run, aoi_s=[0], resamples=0).rows.itertuples()
            print(f"{codec}: AP@0.5 {row.ap_50:.3f} at {row.volume_bytes:.0f} bytes (synthetic)")
