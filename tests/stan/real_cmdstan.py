"""The CmdStan that is installed, for the tests that need one."""

import pytest

from pyspatial.inference.stan.cmdstan import CmdStan


def cmdstan():
    try:
        return CmdStan()
    except LookupError as reason:
        pytest.skip(f"needs CmdStan: {reason}")
