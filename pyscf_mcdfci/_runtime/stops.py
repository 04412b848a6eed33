"""Why a solve ends."""

import enum


class Stop(enum.Enum):
    """The values are the public `stop_reason`."""

    CONVERGED = "converged"
    MAX_MEMORY = "max_memory"
    MAX_TIME = "max_time"
    MAX_STEPS = "max_steps"
    STEP_TOL = "step_tol"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
