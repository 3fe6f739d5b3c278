"""Scores many pairs, keeps each result, and counts the outcomes."""

import json
import re
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pyspatial
from scripts.benchmarks import common
from scripts.benchmarks.promise import grid, references, responses, scoring
from scripts.benchmarks.promise.sources import digest
from scripts.benchmarks.promise.worker import Worker

RIGHT = ("right and passes", *(f"right, {x} named" for x in scoring.ABOUT_THE_MODEL))
MISSES = ("false alarm", "wrong and flagged", "wrong and passes", "crash")
UNCOUNTED = "no reference"
UNBOUNDED = "ruled by a bound"


def _text_of(folder, pattern="*.py"):
    return [path.read_text(encoding="utf-8") for path in sorted(Path(folder).rglob(pattern))]


def chosen(folder, half="both", only="", rules=(grid, responses)):
    """The names of the pairs. Finding them reads every table, so the folder keeps the list."""
    names = []
    for rule in rules:
        own = Path(rule.__file__)
        files = own, own.with_name("tables.py"), own.with_name("sources.py")
        path = Path(folder) / f"pairs-{digest(*(x.read_bytes() for x in files)):016x}.json"
        if not path.exists():
            references.write_json(path, rule.names())
        names += json.loads(path.read_text(encoding="utf-8"))
    return [x for x in names if half in ("both", grid.half(x)) and re.search(only, x)]


def code_version():
    """Changes with the library and with the scoring, so that no stale result is resumed."""
    library = _text_of(Path(pyspatial.__file__).parent)
    stan = _text_of(common.ROOT / "stan_models", "*.stan")
    return f"{digest(*library, *stan, *_text_of(Path(__file__).parent, 'scoring.py')):016x}"


def _score(name, folder, method):
    return scoring.score(grid.pair_of(name), *references.load(name, folder), method)


def results(names, folder, method="laplace", run=None, compute=True):
    """Each pair's result. Those that the folder holds for this `run` are not made again."""
    kept, found = Path(folder) / "scores" / f"{method}-{run or code_version()}", {}
    with closing(Worker()) as worker:
        for count, name in enumerate(names, 1):
            pair = grid.pair_of(name)
            model = pair.model()
            path = kept / f"{name}-{references.key_of(pair, model)}.json"
            reference = references.reference_of(pair, model, folder, compute)
            if reference is None or not references.is_accurate(reference):
                on_edge = reference is not None and references.hangs_on_edge(reference)
                found[name] = {"outcome": UNBOUNDED if on_edge else UNCOUNTED}
                continue
            if not path.exists():
                print(f"{count}/{len(names)} {name}", file=sys.stderr, flush=True)
                result = worker.result_of(_score, name, folder, method)
                references.write_json(path, result)
            found[name] = json.loads(path.read_text(encoding="utf-8"))
    return found


def _group_of(name):
    key, family, _ = name.split("-", 2)
    if key in responses.DESIGNS:
        return "Zeros, tails, censoring, joint models and points"
    kind = grid.DESIGNS[key].kind
    families = "Gaussian" if family == "gaussian" else "other families"
    if key in grid.NEIGHBOURS:
        return "`Matern`"
    if key in grid.COMPOSED:
        return f"Composed terms, {families}"
    if kind in ("DLM", "STAR"):
        return f"`{kind}`, {families}"
    return f"`{kind}`"


def counts(found):
    """A Markdown table, by half and kind of model."""
    lines = []
    for half in ("tuning", "reported"):
        own = {name: x["outcome"] for name, x in found.items() if grid.half(name) == half}
        own = {name: x for name, x in own.items() if x != UNBOUNDED}
        for group in [*sorted({_group_of(name) for name in own}), "All"] if own else []:
            seen = Counter(x for name, x in own.items() if group in ("All", _group_of(name)))
            cells = [
                seen.total() - seen[UNCOUNTED],
                *(seen[x] for x in (*RIGHT, *MISSES, UNCOUNTED)),
            ]
            lines.append([half, group, *map(str, cells)])
    header = ["Half", "Models", "Pairs", *(x.capitalize() for x in (*RIGHT, *MISSES, UNCOUNTED))]
    left_out = Counter(grid.half(name) for name, x in found.items() if x["outcome"] == UNBOUNDED)
    notes = [
        f"\n\nLeft out of the {half} half: {count} whose sds are ruled by a parameter's bound."
        for half, count in left_out.items()
    ]
    return common.table(header, lines) + "".join(notes)


def misses(found, halves):
    return "\n".join(
        f"- **{outcome}** `{name}`: {result['detail']}"
        for outcome in reversed(MISSES)
        for name, result in found.items()
        if result["outcome"] == outcome and grid.half(name) in halves
    )


def report():
    return counts(results(chosen(references.FOLDER, "reported"), references.FOLDER))
