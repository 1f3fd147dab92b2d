import json

import pandas as pd


def check(folder, printed):
    assert json.loads((folder / "tracked.protocol.json").read_text())["update_interval_s"] == 0.6
    assert pd.read_csv(folder / "split.csv")["ap_50_0_to_30_m"].max() > 0.5
