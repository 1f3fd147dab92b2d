"""Mutation fuzzing of the PCD reader: `python -m tests.data.fuzz_pcd SECONDS [SEED]`."""

import random
import sys
import tempfile
import time
import warnings
from collections import Counter
from itertools import count, islice
from pathlib import Path

import numpy as np

from tamp import InputError, TampWarning
from tamp.data import read_pcd
from tests.data.builders import pcd_bytes

_WORDS = (
    *(b"", b"0", b"1", b"2", b"3", b"8", b"-1", b"1e3", b"nan", b"inf", b"1e999", b"4294967296"),
    *(b"9" * 30, b"9" * 5000, b"F", b"U", b"I", b"x", b"_", b"intensity", b"#", b"\n", b"\r"),
    *(b"\0", b"\x0c", b"\x1f", b"\xff", "²".encode(), b"ascii", b"binary", b"binary_compressed"),
)


def mutants(seed):
    """An endless, repeatable stream of damaged files."""
    rng = random.Random(seed)
    values = np.arange(6).reshape(6, 1) // 2
    plain = [(name, values.astype("<f4")) for name in "xyz"]
    mixed = [
        ("intensity", values.astype("u1")),
        ("_", np.zeros((6, 3), "u1")),
        ("z", values.astype("<f8")),
        ("x", values.astype("<i2")),
        ("y", values.astype("<f4")),
    ]
    originals = [
        pcd_bytes([(name, array[:rows]) for name, array in columns], encoding)
        for columns in (plain, mixed)
        for encoding in ("ascii", "binary", "binary_compressed")
        for rows in (1, 6)
    ]
    for _ in count():
        content = rng.choice(originals)
        for _ in range(rng.choice((1, 1, 2, 4))):
            content = _mutate(content, rng)
        yield content


def _mutate(content, rng):
    at = rng.randrange(len(content) + 1)
    lines = content.split(b"\n")
    line = rng.randrange(len(lines))
    match rng.randrange(8):
        case 0:
            return content[:at]
        case 1:
            return content[:at] + rng.randbytes(rng.randrange(3)) + content[at + rng.randrange(3) :]
        case 2:  # in the data, keeping its length
            at = max(len(content) - 1 - rng.randrange(50), 0)
            return content[:at] + rng.randbytes(1) + content[at + 1 :]
        case 3:
            del lines[line]
        case 4:
            lines.insert(rng.randrange(len(lines)), lines[line])
        case _:
            words = lines[line].split(b" ")
            words[rng.randrange(len(words))] = rng.choice(_WORDS)
            lines[line] = b" ".join(words)
    return b"\n".join(lines)


def outcome(path, content):
    """ "read" or "refused". Any other exception or warning is a fault, and is raised."""
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", TampWarning)
        try:
            points = read_pcd(path)
        except InputError as error:
            assert str(error).startswith(str(path)) and len(str(error)) < len(str(path)) + 1000
            return "refused"
    assert points.dtype == np.float32 and points.shape[1] == 4
    assert len(points) <= 88 * len(content)
    return "read"


def _main(seconds, seed=0):
    results, stream = Counter(), mutants(int(seed))
    with tempfile.TemporaryDirectory() as folder:
        while time.process_time() < float(seconds):
            for content in islice(stream, 1000):
                try:
                    results[outcome(Path(folder, "cloud.pcd"), content)] += 1
                except Exception as error:
                    fault = f"{type(error).__name__}: {str(error)[:40]}"
                    if fault not in results:
                        print(fault, content[:400])
                    results[fault] += 1
    print(dict(results))


if __name__ == "__main__":
    _main(*sys.argv[1:])
