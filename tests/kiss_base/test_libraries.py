import sys

import pytest

from kiss_base import libraries


@pytest.fixture
def without(monkeypatch):
    def remove(*names):
        monkeypatch.setattr(
            libraries, "distributions", lambda name: [] if name in names else [name]
        )

    return remove


def test_the_advice_names_the_library_and_the_others_but_never_volunteers_torch(without):
    without("pyarrow", "onnx", "torch")
    advice = libraries.how_to_get("pyarrow.parquet")
    assert f"{sys.executable} -m pip install --no-warn-conflicts pyarrow`" in advice
    assert advice.endswith("also need onnx.")
    assert libraries.how_to_get("torch").endswith(" torch`.")


@pytest.mark.parametrize("module", ["numpy.no_such_part", "a_users_own", "pytest", None])
def test_there_is_no_advice_for_any_other_missing_module(without, module):
    without("pyarrow", "a_users_own", "pytest")
    assert libraries.how_to_get(module) is None
