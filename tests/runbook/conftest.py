import pytest

from prism_resilience.runbook import shortening


@pytest.fixture(autouse=True)
def brief_search(monkeypatch):
    monkeypatch.setattr(shortening, "_EDITS", 40)
    monkeypatch.setattr(shortening, "_FURTHER_ROUNDS", 1)
    monkeypatch.setattr(shortening, "_IMITATIONS", shortening._IMITATIONS[:2])
