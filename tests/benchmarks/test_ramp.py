import numpy as np

from benchmarks import ramp
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import read_scenario
from kiss_lab.settings.scenario_files import find_scenario


def test_the_benchmarks_plateaus_are_the_ramps():
    plan = plan_run(read_scenario(find_scenario("ramp")))
    present = np.zeros(plan.slots, int)
    for join, leave in plan.schedule.values():
        present[join:leave] += 1
    steps = [*[10] * 50, *range(11, 51), *[50] * 100, *range(49, 29, -1), *[30] * 100]
    assert present.tolist() == np.repeat(steps, 100).tolist()
    for nodes, plateau in ramp.PLATEAUS.items():
        assert set(present[plateau]) == {nodes}
    assert [ramp.counted(each, None)[0] for each in ramp.PLATEAUS.values()] == [3000, 14000, 26000]
