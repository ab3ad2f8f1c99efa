import pytest

from kiss_base.errors import InputError
from kiss_lab.sweep.definition import parse_grid


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("nodes=2,3", [2, 3]),
        ("nodes=[2, 3,]", [2, 3]),
        ("nodes=2:5", [2, 3, 4, 5]),
        ("nodes=2..4, 10:20:5, 50", [2, 3, 4, 10, 15, 20, 50]),
        ("nodes=10:20:05", [10, 15, 20]),  # which TOML would take for a time of day
        ("groups.0.nodes=[3:3]", [3]),
        ("traffic.load=0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("channel.hidden=[[0],[1]],[[0,1],[2]]", [[[0], [1]], [[0, 1], [2]]]),
        ("channel.hidden=[[[0],[1]],[[0,1],[2]]]", [[[0], [1]], [[0, 1], [2]]]),
        ("channel.hidden=[],[[0],[1]]", [[], [[0], [1]]]),
        ("channel.hidden=[[0],[1]]", [[[0], [1]]]),
        ("channel.geometry.positions=a.csv,[[1,2],[3,4]]", ["a.csv", [[1, 2], [3, 4]]]),
        ("mac={queue=1,max_retries=2},{queue=3}", [{"queue": 1, "max_retries": 2}, {"queue": 3}]),
        ("policy=[tdma,mine.py:Mine]", ["tdma", "mine.py:Mine"]),
        ('options.word=a,"b,c"', ["a", "b,c"]),
        ("options.pairs=[[1,2],[3,4]]", [[1, 2], [3, 4]]),
        ("options.ratio=1:2,1:3", ["1:2", "1:3"]),
    ],
)
def test_the_values_are_found(text, values):
    (found,) = parse_grid([text]).values()
    assert repr(found) == repr(values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nodes=5:2", "going up"),
        ("nodes=2:5:0", "going up"),
        ("nodes=2:2:10", "FIRST:LAST:STEP"),
        ("traffic.load=0.1:0.5", "a step that fits"),
        ("nodes=1:999999999999", "limit of 10,000"),
    ],
)
def test_a_doubtful_range_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_grid([text])
