"""Our spelling of what R users write in formulas, for error messages."""

import re

_COLUMN = r"(`[^`]+`|[\w.]+)"
# Patterns, each with advice in which {0} and {1} are the columns that it caught.
_ADVICE = {
    rf"\(\s*1\s*\|\|?\s*{_COLUMN}\s*\)": "Random effects go in terms=: terms=[IID({0!r})].",
    rf"\([^()]*\|\|?\s*{_COLUMN}[^()]*\)": (
        "Random effects go in terms=: IID({0!r}) gives each level an intercept. For crossed or "
        "nested groups, give one term for each."
    ),
    rf"\bs\(\s*{_COLUMN}\s*,\s*bs\s*=\s*.re.": "Random effects go in terms=: terms=[IID({0!r})].",
    rf"\b(?:s|te|ti|t2|gp)\(\s*{_COLUMN}\s*,\s*{_COLUMN}\s*[,)]": (
        "A smooth surface goes in terms=: terms=[SPDE({0!r}, {1!r})]."
    ),
    rf"\b(?:s|lo|pspline)\(\s*{_COLUMN}": (
        "A smooth curve goes in terms=: terms=[RW2({0!r})], with cyclic=True for a cycle. "
        "For a fixed spline write bs({0}, df=5)."
    ),
    rf"\bns\(\s*{_COLUMN}": "For a natural spline write cr({0}, df=5).",
    rf"\bf\(\s*{_COLUMN}": (
        "Latent terms go in terms=, such as terms=[IID({0!r})], or RW1, RW2, AR1, Besag or BYM2."
    ),
    rf"\boffset\(\s*log\(\s*{_COLUMN}\s*\)\s*\)": "Leave it out, and give exposure={0!r}.",
    r"\boffset\(": (
        "For counts, give exposure= the column of which the offset is the logarithm. Otherwise "
        "write it as a covariate, and give its coefficient the prior Fixed(1)."
    ),
    rf"\brelevel\((?:(?:as\.)?factor\()?\s*{_COLUMN}": "Write C({0}, Treatment('the base level')).",
    rf"\b(?:factor|ordered|as\.character)\(\s*{_COLUMN}": "Write C({0}).",
    rf"\bas\.(?:numeric|integer|double)\(\s*{_COLUMN}": "Write number({0}).",
    rf"\bcbind\(\s*{_COLUMN}": (
        "Make {0} the response, with family='binomial' and trials= the column of totals."
    ),
    rf"\btrials\(\s*{_COLUMN}": "Leave it out, and give trials={0!r}.",
    rf"\bSurv\(\s*{_COLUMN}\s*,\s*{_COLUMN}": "Make {0} the response, with event={1!r}.",
    r"\bifelse\(": "Write a condition as I(x > 0), or compute it as a column first.",
    r"\b\w+\$(\w+)": "Name a column by itself: {0}.",
    r"[~+]\s*\.\s*(?:$|[-+*^])": "A dot does not stand for the other columns. Name each one.",
    r"\b(?!np\.|contr\.)([^\W\d]\w*(?:\.\w+)+)\b(?![.(])": (
        "Inside a function, put a name that has a dot in backticks: `{0}`."
    ),
}


def advice_for(source: str) -> str | None:
    """For a formula or a term that has been refused."""
    for pattern, advice in _ADVICE.items():
        if found := re.search(pattern, source):
            return advice.format(*(name.strip("`") for name in found.groups()))
    return None
