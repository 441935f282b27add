import pytest

from epiloop.assessment import hindcast, place


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(place, "DRAWS", 60)
    monkeypatch.setattr(hindcast, "WEEKS_BACK", ())


@pytest.fixture
def no_measures(monkeypatch):
    """For a test of the estimates alone, on a disease whose advice another test asks for."""
    monkeypatch.setattr(place, "on_offer", lambda *_: ({}, []))
