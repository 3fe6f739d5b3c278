"""Access to the real data and the peers' results, which live beside the checkout."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_path(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        if os.environ.get("CI"):
            pytest.fail(f"{path} is needed when CI is set")
        pytest.skip(f"{path} is absent")
    return path


def shared_data(name):
    return pd.read_csv(shared_path("data", f"{name}.csv"))


def reference(name):
    return json.loads(shared_path("reference", f"{name}.json").read_text())
