"""Simulation studies and simulation-based calibration, on one machine or a Dask cluster."""

from pyspatial.study.calibration import calibrate
from pyspatial.study.scenario import Scenario
from pyspatial.study.study import Study

__all__ = ["Scenario", "Study", "calibrate"]
