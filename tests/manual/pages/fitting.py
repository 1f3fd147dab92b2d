import json

SUBSTITUTIONS = {
    # One scenario shows as much as two.
    "tamp fit ap_table.csv --out": "tamp fit ap_table.csv --scenario intersection --no-plots --out",
}


def check(folder, printed):
    constrained = json.loads((folder / "constrained/corridor.json").read_text())
    assert constrained["parameters"]["floor"] == 0.1
    assert (folder / "constrained/corridor.age.png").is_file()
    own = json.loads((folder / "models/corridor.json").read_text())
    assert own["model"] == "bell"
    assert own["fit"]["quality"]["rmse"] < 0.1
