"""CPU seconds and recovery of SpaceTimeDLM on the Eire and North Carolina examples.

python -m scripts.benchmarks.space_time [--hmc] [--replicates 20] [--lattice 30 40]
"""

import argparse
import time

import numpy as np
import pandas as pd

import pyspatial as ps
from tests.models.space_time.examples import TRUTH, example, poor_starts


def timed_fit(label, model, method="laplace", **options):
    started = time.process_time()
    fit = model.fit(method, seed=1, progress=False, **options)
    fit.criteria()
    print(f"{label}, {method}: {time.process_time() - started:.1f} CPU s", flush=True)
    return fit


def covered(table, truth):
    return pd.Series(truth).between(table["q2.5"], table["q97.5"])


def one_data_set(name, hmc):
    model, states = example(name)
    fit = timed_fit(name, model)
    summary = fit.summary()
    print(summary.assign(truth=TRUTH[name]).round(3), fit.check(), sep="\n")
    for state, truth in states.items():
        print(f"{state}: 95% intervals cover {covered(fit.effect(state), truth).mean():.1%}")
    for start in poor_starts(name):
        other = timed_fit(f"from {list(start.values())}", model, start=start).summary()
        print(f"  means move by {((other - summary)['mean'] / summary['sd']).abs().max():.3f} sd")
    if hmc:
        exact = timed_fit(name, model, "hmc")
        print(exact.check(), ps.compare_methods(exact, fit), sep="\n")


def coverage(name, replicates):
    rows = []
    for seed in range(replicates):
        model, states = example(name, seed + 100)
        fit = model.fit("laplace", seed=seed, progress=False, draws=20)
        row = {state: covered(fit.effect(state), truth).mean() for state, truth in states.items()}
        rows.append(row | covered(fit.summary(), TRUTH[name]).to_dict() | {"ok": fit.check().ok})
    print(f"{name}: coverage over {replicates} data sets")
    print(pd.DataFrame(rows).mean().round(3).to_string())


def lattice(side, times):
    ids = np.arange(side**2).reshape(side, side)
    first, second = np.append(ids[:-1], ids[:, :-1]), np.append(ids[1:], ids[:, 1:])
    graph = ps.Graph(ids.ravel(), first, second)
    cells = pd.MultiIndex.from_product([range(times), ids.ravel()], names=["t", "area"])
    frame = cells.to_frame(index=False).assign(y=np.nan)
    design = ps.SpaceTimeDLM("y ~ 1", frame, time="t", area="area", graph=graph, terms=[ps.Trend()])
    data = design.simulate(dict(list(TRUTH["eire"].items())[:4]), seed=1)
    print(timed_fit(f"{side**2} areas, {times} times", design.replace(data=data)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hmc", action="store_true")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--lattice", type=int, nargs=2, metavar=("SIDE", "TIMES"))
    arguments = parser.parse_args()
    if arguments.lattice:
        return lattice(*arguments.lattice)
    for name in TRUTH:
        if arguments.replicates:
            coverage(name, arguments.replicates)
        else:
            one_data_set(name, arguments.hmc)


if __name__ == "__main__":
    main()
