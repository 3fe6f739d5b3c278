"""Score spatial copulas by nearest neighbours against their dense form. A stopped run resumes."""

import argparse
import json
import re
from collections import Counter
from pathlib import Path

from threadpoolctl import threadpool_limits

from scripts.benchmarks.common import ROOT
from scripts.benchmarks.copula import header, row
from scripts.benchmarks.many_sites import scoring
from scripts.benchmarks.many_sites.cases import CASES
from scripts.benchmarks.promise.references import write_json
from scripts.benchmarks.promise.sources import digest
from scripts.benchmarks.promise.tally import code_version

parser = argparse.ArgumentParser(
    prog="python -m scripts.benchmarks.many_sites", description=__doc__
)
add = parser.add_argument
add("task", nargs="?", default="score", choices=["score", "references"])
add("--folder", type=Path, default=ROOT / "results" / "many_sites", help="where fits are kept")
add("--method", default="both", choices=["laplace", "ml", "both"])
add("--half", default="both", choices=["tuning", "reported", "both"])
add("--only", default="", metavar="REGEX", help="cases whose names match")
options = parser.parse_args()
threadpool_limits(1)
version = code_version()


def kept(name, method, dense):
    model = scoring.case(name, method)[0]
    key = digest(model.data.to_csv(float_format="%.6g"), repr(model))
    path = options.folder / ("dense" if dense else version) / f"{name}-{method}-{key:016x}.json"
    if not path.exists():
        write_json(path, scoring.fitted(name, method, dense))
    return json.loads(path.read_text(encoding="utf-8"))


chosen = [
    (case.half, method, name)
    for name, case in CASES.items()
    for method in ("laplace", "ml")
    if options.half in ("both", case.half) and options.method in ("both", method)
    if re.search(options.only, name)
]
outcomes = Counter()
header(
    *("Case", "Method", "Rows", "Outcome", "Means, in sd", "sds", "Worst"),
    *("Neighbours", "Their error", "Correction", "CPU s", "Dense CPU s"),
)
for half, method, name in chosen:
    dense = kept(name, method, True)
    if options.task == "references":
        continue
    found = kept(name, method, False)
    scored, checked = scoring.score(found, dense), found["diagnostics"]
    outcomes[half, method, scored["outcome"]] += 1
    row(
        *(name, method, found["rows"], scored["outcome"]),
        *(f"{scored['mean']:.2f}", f"{scored['sd']:.0%}", scored["worst"], checked["neighbours"]),
        *(f"{checked.get(x, 0):.2f}" for x in ("neighbour_error", "correction")),
        *(f"{x['seconds']:.1f}" for x in (found, dense)),
    )
header("Half", "Method", "Outcome", "Fits")
for key, count in sorted(outcomes.items()):
    row(*key, count)
