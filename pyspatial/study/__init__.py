"""Simulation studies and simulation-based calibration, on one machine or a Dask cluster."""
