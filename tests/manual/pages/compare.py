import pandas as pd

SUBSTITUTIONS = {
    # The bundled weights were trained for this receiver.
    "--checkpoint corridor_where2comm": "--checkpoint corridor_where2comm --receiver edge",
    "--out runs/counted": "--volumes-mb 0.05,0.15,1.5 --out runs/counted",  # fewer levels
}


def check(folder, printed):
    link = pd.read_csv(folder / "comparison/methods.csv").dropna(subset="rate_mbps")
    assert set(link[link.codec == "boxes"].compression) == {1}
    assert set(link[link.codec.isna()].compression) == {32}
    assert (folder / "paper/methods.pdf").is_file()
    rows = pd.read_csv(folder / "robustness/methods.csv").query("aoi_s == 0")
    on_time, _, latest = rows.sort_values("sender_delay_s").ap_50
    assert on_time > latest + 0.05
    assert (folder / "robustness/robustness.png").is_file()
