from collections import OrderedDict

import numpy as np
import pytest
import yaml
from pydantic import BaseModel, ConfigDict, Field

from tamp import InputError
from tamp._files import safe_yaml
from tamp._files.documents import check_format, read_json, read_toml, validate
from tamp._files.safe_yaml import read_yaml

READERS = {"json": read_json, "toml": read_toml, "yaml": read_yaml}
DATA = {"name": "Léon // [a,]", "rates": [1, 0.001]}
TEXTS = {
    "json": '{\n  "name": "Léon // [a,]",\n  "rates": [1, 1e-3]\n}\n',
    "toml": 'name = "Léon // [a,]"\nrates = [1, 1e-3]\n',
    "yaml": "name: Léon // [a,]\nrates: [1, 1e-3]\n",
}


@pytest.fixture
def read(tmp_path):
    def read(kind, content):
        path = tmp_path / f"file.{kind}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return READERS[kind](path)

    return read


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_encodings_and_windows_line_ends(read, kind, encoding):
    assert read(kind, TEXTS[kind].replace("\n", "\r\n").encode(encoding)) == DATA


def test_json_with_comments_trailing_commas_and_a_harmless_repeat(read):
    text = (
        '// mine\n{"name": "Léon // [a,]", /* two\nlines */ "rates": [1, 1e-3,], "a": 1, "a": 1,}'
    )
    assert read("json", text) == {**DATA, "a": 1}


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("json", '{"a": 1, "a": 2}', "'a' is given twice"),
        ("toml", "a = 1\na = 2\n", "line 2.*given twice"),
        ("yaml", "a: 1\na: 2\n", "'a' is given twice"),
        ("json", '{\n"a": [1,', "line 2.*cut off"),
        ("json", '{\n"a": 0,5\n}', "line 2.*decimal point"),
        ("json", "{“a”: 1}", "curly quotes"),
        ("json", "9" * 5000, "thousands of digits"),
        ("toml", "a = 0,5\n", "line 1.*decimal point"),
        ("toml", 'model = "C:\\Users\\me"\n', "write paths with /"),
        ("yaml", "a:\n\tb: 1\n", "line 2.*not tabs"),
        ("yaml", "a: 1\n---\nb: 2\n", "second document"),
        ("yaml", "a: &x [*x]\n", "contains itself"),
        ("yaml", "a: !!bool maybe\n", "'maybe' is not a !!bool"),
        ("yaml", "a: !!python/object/apply:numpy.dtype [O8]\n", "damaged numpy.dtype"),
        ("json", " \n", "the file is empty"),
        *[
            (kind, start + "[" * depth + "]" * depth, "deeper than the limit of 64")
            for kind, start in (("json", ""), ("toml", "a = "), ("yaml", ""))
            for depth in (65, 100_000)
        ],
        ("toml", "a." * 100_000 + "a = 1", "deeper than the limit of 64"),
        ("toml", "[" + "a." * 100_000 + "a]", "deeper than the limit of 64"),
    ],
    ids=lambda value: value[:24],
)
def test_refusal_names_file_place_and_cause(read, kind, content, message):
    with pytest.raises(InputError, match=rf"file\.{kind}: .*{message}"):
        read(kind, content)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_json(tmp_path / "gone.json")
    with pytest.raises(InputError, match="is a folder"):
        read_toml(tmp_path)


@pytest.mark.parametrize("form", ["[{0}]", "{{<<: [{0}]}}"])
def test_alias_blow_up_is_refused(read, form):
    levels = [f"a{n}: &a{n} " + form.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 30)]
    with pytest.raises(InputError, match="limit of 2,000,000 values"):
        read("yaml", "\n".join(["a0: &a0 {k: v}", *levels]))


@pytest.mark.parametrize("module", ["numpy.core", "numpy._core"])
@pytest.mark.parametrize("parser", [safe_yaml._Parser, yaml.SafeLoader])
def test_numpy_tags_become_plain_data(read, monkeypatch, module, parser):
    monkeypatch.setattr(safe_yaml, "_Parser", parser)
    grid = np.arange(6).reshape(2, 3)
    document = {
        "fortran": np.asfortranarray(grid.astype(">f4")),
        "grid": grid,
        "scalar": np.float64(0.1),
        "flag": np.bool_(True),
        "pair": (1, 2),
        "ordered": OrderedDict(a=1),
    }
    text = yaml.dump(document).replace("numpy._core", "numpy.core").replace("numpy.core", module)
    assert read("yaml", text) == {
        "fortran": [[0, 1, 2], [3, 4, 5]],
        "grid": [[0, 1, 2], [3, 4, 5]],
        "scalar": 0.1,
        "flag": True,
        "pair": [1, 2],
        "ordered": {"a": 1},
    }


def test_yaml_runs_no_code(read, tmp_path):
    with pytest.raises(InputError, match=r"os\.mkdir is not plain data"):
        read("yaml", f"a: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert not (tmp_path / "made").exists()
    with pytest.raises(InputError, match="not a type of number"):
        read("yaml", yaml.dump(np.array([{}], dtype=object)))


def test_plain_yaml_agrees_with_pyyaml(read):
    text = (
        "base: &base {a: 1, b: [true, null, ~, no, '3', -2.5, .inf, 0x10, 1_000]}\n"
        "other: &other {a: 5, c: !!str 4}\n"
        "merged:\n  b: own\n  <<: [*base, *other]\nblock: |\n  two\n  lines\nempty:\n7: seven\n"
    )
    assert read("yaml", text) == yaml.safe_load(text)


def test_yaml_as_people_type_it(read):
    assert read("yaml", "a:\u00a0010\nb: 2E3\n") == {"a": 10, "b": 2000.0}


class Region(BaseModel):
    model_config = ConfigDict(extra="forbid")
    count: int = Field(gt=0)


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid")
    regions: list[Region]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"regions": [{"cuont": 1}]}, r"unknown key 'regions\[0\].cuont' \(did you mean 'count'"),
        ({"regions": [{"count": 0}]}, r"regions\[0\].count: should be greater than 0, not 0"),
        ({}, "the key 'regions' is missing"),
        ([1], "should hold keys and values"),
    ],
)
def test_validation_names_the_key(data, message):
    with pytest.raises(InputError, match=r"s\.toml: " + message):
        validate(Settings, data, "s.toml")


def test_numbers_as_strings_validate():
    assert validate(Settings, {"regions": [{"count": "3"}]}, "s.toml").regions[0].count == 3


def test_format_and_version():
    assert check_format({"format": "run", "version": "2"}, "f", "run", 2) == 2
    for data, message in [
        ({"format": "run", "version": 3}, "run version 3 is newer"),
        ({"format": "run", "version": True}, "version True is not"),
        ({"format": "run"}, "'version' is missing"),
        ({"format": "model", "version": 1}, "not a run file: the key 'format' is 'model'"),
        ([], "not a run file"),
    ]:
        with pytest.raises(InputError, match=message):
            check_format(data, "f", "run", 2)
