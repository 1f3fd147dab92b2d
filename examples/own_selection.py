"""A selection rule of your own: one cell for each vehicle before a second for any.

Run this file, or pass `--load examples/own_selection.py --selection peaks-first` to `tamp infer`.
"""

import tempfile
from pathlib import Path

from torch.nn.functional import max_pool2d

from tamp.data import generate_scenes
from tamp.perception import SelectionRule, ap_table, bundled_checkpoint, infer, register_selection


@register_selection
class PeaksFirst(SelectionRule):
    """Ranking by confidence spends a small volume on the surest vehicles, once for each sensor."""

    name = "peaks-first"

    def priority(self, confidence, first_sender):
        """Both are (sensor, y, x). This assumes that the sensors know each other's confidence."""
        nearby = max_pool2d(confidence, 3, stride=1, padding=1)
        is_peak, sees_best = confidence == nearby, nearby == nearby.amax(0)
        return confidence * (0.25 + 0.75 * is_peak) * (0.25 + 0.75 * sees_best)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scenes = generate_scenes(Path(folder, "scenes"), sequences=1, frames=3, scenario="corridor")
        options = {"receiver": "edge", "volumes_mb": [0.0512]}
        for rule in "confidence", "peaks-first":
            run = infer(scenes, bundled_checkpoint(), Path(folder, rule), selection=rule, **options)
            [ap] = ap_table(run, aoi_s=[0], resamples=0).rows.ap_50
            print(f"{rule}: AP@0.5 {ap:.3f} with 12 cells, on synthetic scenes")
