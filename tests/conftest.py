import os

import numpy as np
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def agrees():
    """Assert that independent samples have the expected mean, within four standard errors."""

    def check(samples, expected, errors=4.0):
        samples = np.asarray(samples, float)
        tolerance = errors * samples.std(ddof=1) / len(samples) ** 0.5 + 1e-9
        assert abs(samples.mean() - expected) <= tolerance, f"{samples.mean()} is not {expected} +- {tolerance}"

    return check
