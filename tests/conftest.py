import os

import matplotlib
from hypothesis import settings

os.environ.setdefault("PYSPATIAL_BACKEND", "embedded")  # CmdStan takes minutes to build a program
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
