"""Score fits of real data against exact posteriors. A run that is stopped resumes."""

import argparse
import os

from threadpoolctl import threadpool_limits

from scripts.benchmarks.promise import grid, references, responses, tally

parser = argparse.ArgumentParser(prog="python -m scripts.benchmarks.promise", description=__doc__)
add = parser.add_argument
add("task", nargs="?", default="score", choices=["score", "references", "repeat", "list"])
add("--folder", default=references.FOLDER, help="where references and scores are kept")
add("--method", default="laplace", choices=["laplace", "hmc"])
add("--half", default="both", choices=["tuning", "reported", "both"])
add("--only", default="", metavar="REGEX", help="pairs whose names match")
add("--composed", action="store_true", help="only the designs with composed terms")
add("--responses", action="store_true", help="only those with zeros, censoring and the like")
add("--every", type=int, default=1, metavar="N", help="every Nth of those pairs")
add("--run", help="the name under which scores are kept; by default a hash of the code")
add("--ready", action="store_true", help="leave out pairs whose reference is not yet computed")
add("--show-reported", action="store_true", help="also give the misses of the reported half")
options = parser.parse_args()

os.environ.setdefault("PYSPATIAL_BACKEND", "embedded")
threadpool_limits(1)
rules = [responses] if options.responses else [grid, responses]
names = tally.chosen(options.folder, options.half, options.only, rules)
names = [x for x in names if not options.composed or x.split("-")[0] in grid.COMPOSED]
names = names[:: options.every]
if options.task == "list":
    print("\n".join(f"{grid.half(name)} {name}" for name in names))
elif options.task == "references":
    for name in names:
        reference = references.load(name, options.folder)[1]
        verdict = "accurate" if references.is_accurate(reference) else "NOT ACCURATE"
        verdict += ", hangs on an edge" * references.hangs_on_edge(reference)
        figures = (
            "error {error:.3f}, ESS {ess:.0f} of {evaluations}, {modes} modes, {seconds:.1f} s"
        )
        print(f"{name}: {verdict}; {figures.format(**reference.attrs)}", flush=True)
elif options.task == "repeat":
    for name in names:
        gaps = references.repeat(name, options.folder)
        shown = "means {:.3f} sd, sds {:.1%}".format(*gaps) if gaps else "NOT ACCURATE"
        print(f"{name}: {shown}", flush=True)
else:
    found = tally.results(names, options.folder, options.method, options.run, not options.ready)
    print(tally.counts(found), end="\n\n")
    print(tally.misses(found, ["tuning", "reported"] if options.show_reported else ["tuning"]))
