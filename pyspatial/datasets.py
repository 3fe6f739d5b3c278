"""Small bundled data sets. data/README.md gives the source and licence of each."""

import pandas as pd

from pyspatial.errors import require_choice
from pyspatial.resources import resource_folder

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names of the bundled data sets.

    Returns
    -------
    list of str
        In alphabetical order.

    Examples
    --------
    >>> "nile" in ps.datasets.names()
    True
    """
    return sorted(path.stem for path in resource_folder("data").glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    DataFrame
        A new one at each call.

    Examples
    --------
    >>> list(ps.datasets.load("nile").columns)
    ['year', 'flow']
    """
    from pyspatial.io.tables import read_table

    require_choice("data set", name, names())
    return read_table(resource_folder("data") / f"{name}.csv")
