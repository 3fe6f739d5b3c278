"""The trust benchmark: is a fit right, or does its check say that it is not?

    python -m scripts.benchmarks.promise --help

`grid` and `tables` state the rule that pairs models with real data, `exact` computes their
posteriors, and `scoring` judges fits against them.
"""

from scripts.benchmarks.promise.references import load
from scripts.benchmarks.promise.tally import report

__all__ = ["load", "report"]
