"""A fusion method of your own: Where2comm's weights, with the maximum in place of attention.

Run this file, or use it in any command: `tamp infer ... --load examples/own_fusion.py`.
"""

import tempfile
from pathlib import Path

from tamp.data import generate_scenes
from tamp.perception import Where2comm, ap_table, bundled_checkpoint, infer, register_method


@register_method
class MaxFusion(Where2comm):
    """It keeps Where2comm's `core_method`, so it now runs every Where2comm checkpoint."""

    name = "max-fusion"

    def merge(self, vectors):
        """From (sensor, ..., channel) to (..., channel). Override `fuse` to change more."""
        return vectors.amax(0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scenes = generate_scenes(Path(folder, "scenes"), sequences=1, frames=3, scenario="corridor")
        run = infer(scenes, bundled_checkpoint(), Path(folder, "run"), thresholds=[0, 0.1])
        rows = ap_table(run, aoi_s=[0], resamples=0).rows
        print("max-fusion on synthetic scenes, with weights that were trained for attention")
        print(rows[["threshold", "volume_bytes", "ap_50"]].to_string(index=False))
