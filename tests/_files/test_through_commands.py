"""Files as Windows and spreadsheets save them give what clean files give, command by command."""

import json
import math

from tests.data.builders import vehicle_boxes


def as_spreadsheet(header, rows):
    """A title row, capitals, semicolons, decimal commas, an empty row and UTF-16."""
    lines = ["Mesures, été", header.upper().replace(",", ";")]
    lines += [";".join(str(cell).replace(".", ",") for cell in row) for row in rows]
    return "\r\n".join([*lines, ";;;", ""]).encode("utf-16")


def as_clean(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""]).encode()


def test_box_files(cli, tmp_path):
    truth = [
        ["Rue Léon", time_s, *box.tolist(), track]
        for time_s in (0.0, 0.5)
        for track, box in enumerate(vehicle_boxes(time_s))
    ]
    found = [[*row[:-1], 0.9] for row in truth if row[-1] != 0]
    columns = "sequence,time_s,x,y,z,l,w,h,yaw"
    tables = []
    for save in (as_clean, as_spreadsheet):
        (tmp_path / "t.csv").write_bytes(save(f"{columns},track_id", truth))
        (tmp_path / "d.csv").write_bytes(save(f"{columns},score", found))
        files = ["--detections", tmp_path / "d.csv", "--truth", tmp_path / "t.csv"]
        assert cli("table", *files, "--aoi", "0,0.5", "--out", tmp_path / "ap.csv").code == 0
        tables.append((tmp_path / "ap.csv").read_text())
    assert tables[0] == tables[1] and "0.75" in tables[0]


def test_ap_table_in_percent(cli, tmp_path):
    rows = [
        ["corridor", 2**x, age_s, 80 / (1 + math.exp(18 - x)) * math.exp(-2 * age_s)]
        for x in range(15, 24, 2)
        for age_s in (0.0, 0.2, 0.5, 1.0)
    ]
    (tmp_path / "ap.csv").write_bytes(as_spreadsheet("scenario,volume_bytes,aoi_s,ap_50", rows))
    assert cli("fit", tmp_path / "ap.csv", "--out", tmp_path, "--no-plots").code == 0
    fitted = json.loads((tmp_path / "corridor.json").read_text())["parameters"]
    assert [round(fitted[name], 2) for name in ("kappa", "lambda0", "nu")] == [0.8, 18, 2]


def test_scenario_and_model(cli, tmp_path):
    parameters = {"kappa": 0.7, "lambda": 1.0, "lambda0": 17.0, "mu": 0.0, "nu": 2.5}
    model = {"format": "tamp-penalty", "version": 1, "model": "sigmoid-exponential"}
    model |= {"volume_range_mb": [1, 32], "sensors": 2}
    results = []
    for encoding, spelt in (("utf-8", float), ("utf-16", str)):
        model["parameters"] = {name: spelt(value) for name, value in parameters.items()}
        (tmp_path / "modèle [1].json").write_text(json.dumps(model), encoding)
        scenario = (
            f'slots = 300\nbudget_mb = {spelt(2.5)!r}\n[[regions]]\nmodel = "modèle [1].json"'
        )
        (tmp_path / "s.toml").write_text(scenario + "\ncount = 3\n", encoding, newline="\r\n")
        result = cli("simulate", tmp_path / "s.toml", "--policy", "tamp", "--seeds", 1, "--json")
        results.append(json.loads(result.out)["mean_ap"])
    assert results[0] == results[1] > 0
