"""What each key of a sweep changes, and the search for a target."""

import math

import pytest

from tamp import InputError
from tamp.scheduler import PolicySpec, RegionGroup, Scenario
from tamp.scheduler.experiments.key_sweep import TargetSearch, point_at, takes_whole_numbers
from tamp.scheduler.region import regions_of
from tests.scheduler.systems import CORRIDOR, FIXTURES, INTERSECTION


def own(scenario, weight=1.0, depth: int = 2, v=0):
    raise AssertionError("no policy is made")


POLICIES = [PolicySpec("gea"), PolicySpec(own)]
ROAD = Scenario(
    slots=50,
    volumes=2,
    regions=[
        RegionGroup(model=CORRIDOR, count=4, budget_mb=0.5, rate_mbps=(2, 4)),
        RegionGroup(model=INTERSECTION, count=2, channel={"name": "markov", "coherence_s": 50}),
    ],
)
RECORDED = ROAD.replace(
    regions=[RegionGroup(model=CORRIDOR, rate_trace=FIXTURES / "bursts.up"), ROAD.regions[0]]
)


@pytest.mark.parametrize(
    ("scenario", "key", "value", "read", "ends"),
    [
        (ROAD, "budget_mb", 3, lambda region: region.budget_mb, (3, 3)),
        (ROAD, "regions[1].budget_mb", 3, lambda region: region.budget_mb, (0.5, 3)),
        (ROAD, "rate_mbps", 3, lambda region: region.rate_mbps, ((3, 3), (3, 3))),
        (ROAD, "rate_mbps.highest", 9, lambda region: region.rate_mbps, ((2, 9), (1, 9))),
        (ROAD, "regions.0.detection_ms.shift", 7, lambda r: r.detection_ms, ((7, 8), (2, 8))),
        (ROAD, "coherence_s", 60, lambda r: getattr(r.channel, "coherence_s", 0), (0, 60)),
        (ROAD, "model", str(CORRIDOR), lambda region: region.name, ("corridor", "corridor")),
        (ROAD, "v", 0.5, lambda region: region.v, (0.5, 0.5)),
        (
            RECORDED,
            "trace_mean_mbps",
            7,
            lambda r: r.channel.typical_rate_mbps(r) == 7,
            (True, False),
        ),
    ],
)
def test_a_key_reaches_every_region_that_it_is_meant_for(scenario, key, value, read, ends):
    point = point_at(scenario, POLICIES, key, value)
    regions = regions_of(point.scenario)
    assert (read(regions[0]), read(regions[-1])) == ends
    assert point.policies == POLICIES


def test_the_groups_keep_their_shares_of_the_regions():
    def counts(total):
        return [
            group.count for group in point_at(ROAD, POLICIES, "regions", total).scenario.regions
        ]

    assert [counts(total) for total in (1, 2, 3, 4, 12, 3000)] == [
        *([1], [1, 1], [2, 1], [3, 1], [8, 4], [2000, 1000])
    ]


def test_a_parameter_goes_to_the_policies_that_have_it():
    def parameters(key):
        return [spec.parameters for spec in point_at(ROAD, POLICIES, key, 3).policies]

    assert parameters("weight") == [(), (("weight", 3),)]
    assert parameters("policy.v") == [(), (("v", 3),)]
    assert parameters("volume_mb") == [(("volume_mb", 3),), ()]
    keys = ("weight", "depth", "regions", "regions[0].count", "rate_mbps")
    assert [takes_whole_numbers(key, POLICIES) for key in keys] == [False, True, True, True, False]


@pytest.mark.parametrize(
    ("scenario", "key", "value", "cause"),
    [
        (ROAD, "capacty", 1, "did you mean 'capacity'"),
        (ROAD, "wieght", 1, "did you mean 'weight'"),
        (ROAD, "capacity", 0, "capacity = 0: .*greater than or equal to 1"),
        (ROAD, "regions", 2.5, "should be a whole number"),
        (ROAD, "regions[2].count", 1, "no such key in the 2 groups"),
        (ROAD, "rate_mbps.top", 1, "has lowest and highest"),
        (ROAD, "channel.coherence", 1, "did you mean 'coherence_s'"),
        (ROAD, "regions[0].channel.coherence_s", 1, "no group has a channel"),
        (ROAD, "trace_mean_mbps", 1, "no group has a rate_trace"),
        (RECORDED, "rate_mbps", 1, "vary trace_mean_mbps"),
    ],
)
def test_an_impossible_key_is_named(scenario, key, value, cause):
    with pytest.raises(InputError, match=cause):
        point_at(scenario, POLICIES, key, value)


def found(curve, values, target_ap, half_width=0.0, whole=False):
    search = TargetSearch({x: (curve(x), half_width) for x in values}, target_ap, whole=whole)
    while (x := search.next_value()) is not None:
        search.measured[x] = (curve(x), half_width)
    return search.result("mine")


def test_a_target_on_a_bent_curve_is_not_read_off_a_straight_line():
    def rising(x):
        return x / (x + 1)

    target = found(rising, [1, 16], 0.75)
    assert (target.status, target.side) == ("reached", "at least")
    assert target.value == pytest.approx(3, rel=0.002) and 2.7 < target.low < 3 < target.high < 3.3
    noisy = found(rising, [1, 2, 4, 8], 0.75, half_width=0.02)
    assert (noisy.low, noisy.high) == pytest.approx((0.73 / 0.27, 0.77 / 0.23), rel=0.02)
    falling = found(lambda x: 1 / (x + 1), [0, 8], 0.25)
    assert falling.side == "at most" and falling.low <= 3 <= falling.high
    assert falling.value == pytest.approx(3, rel=0.002)
    jump = found(lambda x: 0.9 if x > math.e else 0.1, [2, 4], 0.2)
    assert jump.low < math.e < jump.high


def test_a_count_is_the_last_that_reaches_the_target():
    assert found(lambda n: 10 / (n + 10), [1, 64], 0.3, whole=True)[2:6] == ("at most", 23, 23, 23)
    assert found(lambda n: n / 100, [1, 64], 0.305, 0.02, whole=True)[3:6] == (31, 29, 33)


def test_a_target_beyond_the_values_is_said_to_be():
    assert found(lambda x: x / 10, [1, 4], 0.5)[1:] == (
        "out of reach",
        "at least",
        *[None] * 3,
        0.4,
        4,
    )
    assert found(lambda x: x / 10, [2, 4], 0.1)[1:5] == ("met at every value", "at least", 2, None)
    assert found(lambda x: x / 10, [1, 4], 0.39, half_width=0.02).high is None
    peak = TargetSearch({1: (0.1, 0), 2: (0.6, 0), 3: (0.2, 0)}, 0.5, whole=True)
    assert peak.falls_short_again and peak.result("mine").value == 2
