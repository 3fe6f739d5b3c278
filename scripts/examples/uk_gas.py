"""UK gas consumption: one model, two engines and a forecast. Usage: uk_gas.py [FOLDER]"""

import sys
from pathlib import Path

import pyspatial as ps

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo_output")
gas = ps.datasets.load("uk_gas")
model = ps.DLM("log10(gas) ~ 1", gas, time="date", terms=[ps.Trend(order=2), ps.Seasonal(4)])
print(model, end="\n\n", flush=True)

fast = model.fit("laplace", seed=1)
exact = model.fit("hmc", seed=1)
comparison = ps.compare_methods(exact, fast)
print(comparison, end="\n\n")
print("Forecast of log10(gas):")
print(fast.forecast(12).round(3))

exact.save(folder / "hmc.nc")
fast.save(folder / "laplace.nc")
fast.plot("components").savefig(folder / "components.png", dpi=130)
fast.plot("forecast", steps=12).savefig(folder / "forecast.png", dpi=130)
fast.plot("predictive").savefig(folder / "predictive.png", dpi=130)
comparison.plot().savefig(folder / "comparison.png", dpi=130)
fast.report(folder / "laplace.html")
comparison.report(folder / "comparison.html")
print(f"\nThe fits, figures and reports are in {folder}.")
