"""CPU seconds of GLG fits to the published simulation with strong outliers.

python -m scripts.benchmarks.glg_speed SITES [--chains 4] [--draws 1000] [--mixing noise]
"""

import argparse
import time

import pyspatial as ps
from scripts.benchmarks.glg_study import SHIFTS, simulate


def timed(name, work):
    started = time.process_time()
    value = work()
    print(f"{name}: {time.process_time() - started:.1f} CPU s", flush=True)
    return value


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--replicate", type=int, default=0)
    parser.add_argument("--mixing", choices=["noise"], default=True)
    arguments = parser.parse_args()
    data, _ = simulate(arguments.replicate, SHIFTS["strong"], arguments.sites)
    model = ps.GLG("z ~ 1", data, coords=("x", "y"), mixing=arguments.mixing)
    length = {"chains": arguments.chains, "draws": arguments.draws}
    exact = timed("hmc", lambda: model.fit("hmc", seed=1, backend="embedded", **length))
    print(exact)
    print(timed("outliers", exact.outliers).head().to_string())
    timed("prediction at 400 sites", lambda: exact.predict(simulate(1, (), 400)[0]))
    fast = timed("laplace", lambda: model.fit("laplace", seed=1))
    print(fast.check(), ps.compare_methods(exact, fast), sep="\n")


if __name__ == "__main__":
    main()
