import pytest
from scipy import stats

from kiss_lab.sweep.student import critical_value


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 5, 29, 100, 9999])
def test_the_critical_value_is_scipys(freedom):
    assert critical_value(freedom, 0.95) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-9)
