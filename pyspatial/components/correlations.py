"""How the normal scores of a `CopulaRegression` are correlated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from pyspatial.errors import InputError, require_choice, require_count
from pyspatial.geometry.georeference import POINT_X, POINT_Y, coordinate_columns
from pyspatial.geometry.time_axis import require_time_column

STRUCTURES = ("exchangeable", "ar1", "exponential", "ma1", "unstructured", "independent")
KERNELS = ("exponential", "matern", "gaussian", "power_exponential", "spherical")


class Correlation:
    """The base of the correlation structures."""

    @property
    def reads(self) -> tuple[str | None, ...]:
        """The columns of the data that it uses."""
        return ()


@dataclass(frozen=True)
class Independent(Correlation):
    """No correlation: an ordinary regression.

    Examples
    --------
    >>> nile = ps.datasets.load("nile")
    >>> list(ps.CopulaRegression("flow ~ 1", nile, correlation=ps.Independent()).priors)
    ['Intercept', 'sigma']
    """


@dataclass(frozen=True)
class Clustered(Correlation):
    """Rows of one cluster are correlated, and clusters are independent.

    Parameters
    ----------
    column : str
        Rows that share a value of it are a cluster.
    structure : {"exchangeable", "ar1", "exponential", "ma1", "unstructured", "independent"}
        Their parameters are `rho`, `ar1`, `range`, `ma1` and `rho_<visit>_<visit>`. "independent"
        has none, but sandwich standard errors allow for its clusters. "exponential" is
        exp(-time apart / range), for unequally spaced visits. "ma2", "ma3" and so on are moving
        averages of higher order.
    time : str, optional
        The column that places the visits, missed ones included. Without it, they are in the order
        of the rows.
    time_format, time_step : optional
        How the times are written and spaced, as for `DLM`.

    Examples
    --------
    >>> nile = ps.datasets.load("nile").eval("decade = year // 10")
    >>> list(ps.CopulaRegression("flow ~ 1", nile, correlation=ps.Clustered("decade")).priors)
    ['Intercept', 'sigma', 'rho']
    """

    column: str
    structure: str = "exchangeable"
    time: str | None = None
    time_format: str | None = None
    time_step: float | str | None = None

    def __post_init__(self) -> None:
        if not self.ma_order:
            require_choice("cluster structure", self.structure, STRUCTURES)
        require_time_column(self.time, self.time_format, self.time_step)
        stated = self.time_format is not None or self.time_step is not None
        if self.structure == "exponential":
            if self.time is None or self.time_step is not None:
                raise InputError('"exponential" clusters need time=, and take no time_step=.')
        elif stated and self.structure != "ar1" and not self.ma_order:
            raise InputError(
                'time_format= and time_step= belong to "ar1" and "ma1", "ma2", ... clusters.'
            )

    @property
    def ma_order(self) -> int:
        """0 unless the structure is a moving average."""
        found = re.fullmatch(r"ma([1-9][0-9]*)", str(self.structure))
        return int(found[1]) if found else 0

    @property
    def reads(self) -> tuple[str | None, ...]:
        return self.column, self.time


@dataclass(frozen=True)
class ARMA(Correlation):
    """One stationary series, Z[t] = ar1 Z[t-1] + ... + e[t] + ma1 e[t-1] + ..., of unit variance.

    Parameters
    ----------
    p, q : int
        The autoregressive and the moving-average order. At least one is above 0.
    time : str, optional
        The column that places the rows, gaps included. Without it, they are one step apart in the
        order given.
    time_format, time_step : optional
        How the times are written and spaced, as for `DLM`.

    Examples
    --------
    >>> nile, series = ps.datasets.load("nile"), ps.ARMA(1, 1, time="year")
    >>> list(ps.CopulaRegression("flow ~ 1", nile, correlation=series).priors)
    ['Intercept', 'sigma', 'ar1', 'ma1']
    """

    p: int = 0
    q: int = 0
    time: str | None = None
    time_format: str | None = None
    time_step: float | str | None = None

    def __post_init__(self) -> None:
        require_time_column(self.time, self.time_format, self.time_step)
        require_count("ARMA: p", self.p, 0)
        require_count("ARMA: q", self.q, 0)
        if self.p + self.q == 0:
            raise InputError("ARMA needs p or q above 0. For no correlation use Independent().")

    @property
    def reads(self) -> tuple[str | None, ...]:
        return (self.time,)


@dataclass(frozen=True)
class Spatial(Correlation):
    """Correlation (1 - nugget) k(distance / range) between the sites of the rows.

    Parameters
    ----------
    x, y : str, optional
        The coordinate columns. By default, the point geometry of a GeoDataFrame.
    kernel : {"exponential", "gaussian", "power_exponential", "matern", "spherical"}
        k(d) is exp(-d), exp(-d^2), exp(-d^power), the Matern function, or 1 - 1.5 d + 0.5 d^3 up
        to d = 1 and 0 beyond.
    smoothness : float, optional
        Of "matern", from 0.05 to 15.
    power : float, optional
        Of "power_exponential", from 0.05 to 2.
    nugget : bool, optional
        Whether to estimate one. By default, only if sites repeat.
    lonlat : bool, optional
        `x` is longitude and `y` latitude, and distances are in kilometres.

    Examples
    --------
    >>> sites, near = ps.datasets.load("tehran_co"), ps.Spatial("easting", "northing")
    >>> list(ps.CopulaRegression("co ~ 1", sites, correlation=near).priors)
    ['Intercept', 'sigma', 'range']
    """

    x: str = POINT_X
    y: str = POINT_Y
    kernel: str = "exponential"
    smoothness: float | None = None
    power: float | None = None
    nugget: bool | None = None
    lonlat: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", coordinate_columns((self.x, self.y))[0])
        require_choice("kernel", self.kernel, KERNELS)
        for name, kernel, low, high in (
            ("smoothness", "matern", 0.05, 15),
            ("power", "power_exponential", 0.05, 2),
        ):
            value = getattr(self, name)
            if self.kernel != kernel and value is not None:
                raise InputError(f"{name}= belongs to kernel={kernel!r}, not {self.kernel!r}.")
            if self.kernel == kernel and not (
                isinstance(value, Real) and low <= float(value) <= high
            ):
                raise InputError(
                    f"kernel={kernel!r} needs {name}= from {low} to {high}, not {value!r}."
                )
        if not isinstance(self.nugget, bool | None):
            raise InputError(
                f"nugget= is True, False or None, not {self.nugget!r}. For a known nugget, pass "
                "nugget=True and priors={'nugget': Fixed(value)}."
            )

    @property
    def reads(self) -> tuple[str | None, ...]:
        return self.x, self.y


@dataclass(frozen=True, init=False)
class Crossed(Correlation):
    """Crossed or nested groups, as in `Crossed("female", "male")`.

    The correlation of two rows is the sum of `rho_<column>` over the columns in which they agree.

    Parameters
    ----------
    columns : str
        One to eight columns that label groups: as separate arguments, or as a list by this keyword.

    Examples
    --------
    >>> ps.Crossed("female", "male").columns
    ('female', 'male')
    """

    columns: tuple[str, ...]

    def __init__(self, *_columns: str, columns: Sequence[str] = ()) -> None:
        names = (*_columns, *([columns] if isinstance(columns, str) else columns))
        if not all(isinstance(name, str) for name in names) or not 0 < len(names) <= 8:
            raise InputError("Crossed takes one to eight column names: Crossed('female', 'male').")
        if len(set(names)) < len(names):
            raise InputError(f"Crossed names a column twice: {names}.")
        object.__setattr__(self, "columns", names)

    @property
    def reads(self) -> tuple[str | None, ...]:
        return self.columns
