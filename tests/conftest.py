import pytest
from hypothesis import settings

from pyscf_mcdfci._states import regime

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def as_if_large(monkeypatch):
    """Small spaces are left to the sparse descent, as those are that cannot be checked."""
    monkeypatch.setattr(regime, "KNOWABLE_SIZE", 0)
