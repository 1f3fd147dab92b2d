"""What a run does when the audit of `--fast` finds that boxes were lost."""

import pytest

from tamp import InputError, TampWarning
from tamp.perception import ap_table, open_run
from tamp.perception.levels import Audit
from tamp.perception.runs.manifest import read_manifest
from tests.data.builders import write_dataset
from tests.perception.stand_in import Lossy, contents, fill, opened


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def exact(data, tmp_path_factory):
    return contents(fill(data, tmp_path_factory.mktemp("exact")).path)


def test_a_shortcut_that_passes_is_kept_and_recorded(data, exact, tmp_path):
    assert fill(data, tmp_path, detector=Lossy(), fast=True).complete
    assert contents(tmp_path) != exact
    assert [one.audit for one in read_manifest(tmp_path).passes] == [Audit(1, 4)]


def test_frames_of_this_and_of_earlier_commands_are_redone(data, exact, tmp_path):
    fill(opened(data, max_frames=3), tmp_path, detector=Lossy(), fast=True)
    with pytest.warns(TampWarning, match="failed its audit.* computed again"):
        assert fill(data, tmp_path, detector=(detector := Lossy(2)), fast=True).complete
    assert (contents(tmp_path), len(detector.calls)) == (exact, 5 + 3 + 2)
    audits = [one.audit for one in read_manifest(tmp_path).passes]
    assert audits == [Audit(1, 4), Audit(2, 8, 1, failed=True), None]


def test_a_stop_after_the_audit_leaves_no_wrong_frame_and_resumes_exactly(data, exact, tmp_path):
    def stop(count):
        if count == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fill(data, tmp_path, detector=Lossy(3, before_frame=stop), fast=True)
    assert open_run(tmp_path).frames == 1
    with pytest.raises(InputError, match="incomplete: 7 of 8"):
        ap_table(tmp_path)
    fill(data, tmp_path, detector=Lossy(), fast=True)
    assert contents(tmp_path) == exact
