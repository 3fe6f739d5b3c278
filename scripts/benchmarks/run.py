"""Run benchmarks and rewrite their tables in docs/.

From the checkout, with the test extra and the data in ../shared:

    python -m scripts.benchmarks.run [SECTION ...]

`sampling` needs `pip install pymc nutpie`, `same_run` and `responses` need R with mgcv and glmmTMB,
`large` needs `pip install gpboost`, and `backends` needs CmdStan.
"""

import os
import re
import sys
from importlib import import_module

from scripts.benchmarks.common import ROOT

SECTIONS = {
    "references": "benchmarks.md",
    "release": "benchmarks.md",
    "same_run": "benchmarks.md",
    "startup": "benchmarks.md",
    "scaling": "benchmarks.md",
    "large": "benchmarks.md",
    "products": "benchmarks.md",
    "responses": "benchmarks.md",
    "sampling": "benchmarks.md",
    "accuracy": "accuracy.md",
    "trust": "accuracy.md",
    "promise": "accuracy.md",
    "backends": "benchmarks.md",
}

if __name__ == "__main__":
    os.environ["PYSPATIAL_BACKEND"] = "embedded"
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        text, page = (
            import_module(f"scripts.benchmarks.{section}").report(),
            ROOT / "docs" / SECTIONS[section],
        )
        between = re.compile(rf"(?s)(<!-- {section} -->\n).*?(<!-- end -->)")
        before = page.read_text(encoding="utf-8")
        page.write_text(
            between.sub(lambda x, text=text: f"{x[1]}{text}\n{x[2]}", before), encoding="utf-8"
        )
