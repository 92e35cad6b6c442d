"""Settings for Hypothesis: the same few examples each time, unless more are asked."""

import os

from hypothesis import HealthCheck, settings

quick = settings(
    max_examples=int(os.environ.get("DATALOGD_EXAMPLES", "100")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
