"""Earlier releases' bridges and agents on the same air as this one's."""

import pytest

from tests.compatibility.conftest import old_release, release  # noqa: F401
from tests.compatibility.releases import only, since
from tests.processes import PATIENCE_S, wait_until

ALOHA = "--policy=p-aloha", "--set=p_aloha.p=0.3"


@pytest.mark.slow
@pytest.mark.parametrize("old_access_point", [False, True])
def test_old_and_new_stations_hear_each_other(site, old_release, old_access_point):  # noqa: F811
    share_the_air(site, old_release, old_access_point)


@pytest.mark.slow
@since("0.2.0")
@pytest.mark.parametrize("old_access_point", [False, True])
def test_they_do_so_on_coded_lanes(site, old_release, old_access_point):  # noqa: F811
    lanes = "--set=bridge.interleave=true", "--set=bridge.format=coded"
    share_the_air(site, old_release, old_access_point, *lanes)


def share_the_air(site, old_release, old_access_point, *layout):  # noqa: F811
    site.air(2, "--timeout", PATIENCE_S)
    site.access_point(*layout, env=old_release if old_access_point else None)
    bridges = site.bridge(1, env=old_release), site.bridge(2)
    site.agent(1, *ALOHA)
    site.agent(2, *ALOHA, env=old_release)

    def all_have(result):
        return all(any(line[result] > 5 for line in each.events("progress")) for each in bridges)

    wait_until(lambda: all_have("ack") and all_have("success"), "frames in both directions")


@pytest.mark.slow
@only("0.1.0")
def test_an_old_agent_on_interleaved_slots_is_refused_with_the_cause(site, old_release):  # noqa: F811
    site.air(1, "--timeout", PATIENCE_S)
    site.access_point("--set=bridge.interleave=true")
    bridge = site.bridge(1)
    assert site.agent(1, *ALOHA, env=old_release).wait() == 2
    assert "turn off bridge.interleave" in bridge.stderr
