"""Quick refusals of requests that this machine cannot hold."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from pyspatial.errors import InputError

MOST_DRAWS = 10_000_000  # in all chains; their Monte Carlo error is then 0.0003 sd
MOST_CHAINS = 1000
_BYTES = 8
_COPIES = 3  # the result, and the arrays that it is made from
_MEMORY_IF_UNKNOWN = 256e9
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def usable_memory() -> float:
    """Bytes: the least of the machine's, the container's and the process's limits."""
    if sys.platform == "win32":
        return _MEMORY_IF_UNKNOWN
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    return min((limit for limit in limits if limit > 0), default=_MEMORY_IF_UNKNOWN)


def require_memory(values: float, what: str, remedy: str) -> None:
    needed, memory = _COPIES * _BYTES * float(values), usable_memory()
    if needed > memory:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )


def require_few_draws(draws: int, values_each: int, chains: int = 1, name: str = "draws") -> None:
    if chains > MOST_CHAINS:
        raise InputError(f"chains={chains:,} is over the limit of {MOST_CHAINS:,}. Four is usual.")
    what = f"{name}={draws:,}" + (f" in {chains} chains" if chains > 1 else "")
    remedy = "Ask for fewer: a few thousand are enough for most purposes."
    if int(draws) * int(chains) > MOST_DRAWS:
        raise InputError(f"{what} is over the limit of {MOST_DRAWS:,} in all. {remedy}")
    require_memory(float(draws) * chains * values_each, what, remedy)
