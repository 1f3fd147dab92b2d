"""Which recordings a group of regions plays, and whether its model describes them."""

from collections.abc import Iterable, Iterator, Sequence

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp.fitting import PenaltyModel
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.pipeline.replaying.playback import Playback

_MANY_LEFT_OUT = 0.05


def recording_of(
    name: str, recorded: Sequence[RecordedScenario], *, alone: bool
) -> RecordedScenario:
    """A model's file is named by `safe_name`. Boxes that name no scenario suit a lone group."""
    for spelling in (str, safe_name, str.casefold):
        for scenario in recorded:
            if spelling(scenario.name) == (name.casefold() if spelling is str.casefold else name):
                return scenario
    names = [scenario.name for scenario in recorded]
    if alone and len(recorded) == 1 and not recorded[0].named:
        return recorded[0]
    raise InputError(
        f"{sources(recorded)}: no recorded scenario for the regions named {name!r}"
        f"{suggestion(name, names)}; there is only {', '.join(names)}. A [[regions]] group plays "
        "the scenario of its `name`, by default its model file's"
    )


def sources(recorded: Iterable[RecordedScenario]) -> str:
    """The files and folders that recordings came from, for a message."""
    return ", ".join(dict.fromkeys(scenario.source for scenario in recorded))


def input_warnings(model: PenaltyModel, playback: Playback, *, tracked: bool) -> Iterator[str]:
    """Sentences that name no group, so that those of several groups fall together."""
    recorded, codec = playback.scenario, playback.scenario.provenance.get("codec")
    yield from (*recorded.notes, *recorded.ageing_notes)
    left_out, played = playback.loop.left_out_frames, len(playback.loop.index)
    if left_out > _MANY_LEFT_OUT * (left_out + played):
        yield (
            f"{recorded.source}: {left_out} of {left_out + played} frames of {recorded.name!r} are "
            "not played: they have no ground truth, or their sequence is too short for a lead-in"
        )
    if not playback.volumes_mb and len(set(model.volume_range_mb)) > 1:
        yield (
            f"{recorded.source}: the boxes have no volume, so every task delivers the same ones; "
            "add a column volume_bytes"
        )
    if model.compensated and not tracked:
        yield (
            "a model was fitted to tracked boxes, but stale ones are replayed; add --compensate "
            "kalman to measure what it describes"
        )
    elif tracked and not model.compensated:
        yield (
            "a model was fitted to stale boxes, but tracked ones are replayed, so the policies "
            "plan for the wrong AP; refit on `tamp table --compensate kalman`"
        )
    if model.codec != codec:
        fitted, stored = (
            f"the {name} codec" if name else "no codec" for name in (model.codec, codec)
        )
        yield (
            f"a model was fitted with {fitted}, but {recorded.source} has {stored}. Volumes are "
            "taken as real bytes and not compressed again; refit on these recordings"
        )
