import pytest

from epiloop.assessment import hindcast, place


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(place, "DRAWS", 60)
    monkeypatch.setattr(hindcast, "WEEKS_BACK", ())
