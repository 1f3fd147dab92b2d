import pandas as pd

SUBSTITUTIONS = {"--split val": "--split val --max-frames 4"}  # enough for a delay, and quicker


def check(folder, printed):
    rows = pd.read_csv(folder / "robustness" / "methods.csv")
    assert set(rows.sender_delay_s) == {0, 0.3}
