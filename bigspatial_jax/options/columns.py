"""The options that say which columns hold the sites and the measurements."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bigspatial_jax.base import Ability, InputError, Trait, Traits, name_list
from bigspatial_jax.base.parts import COLUMN, NAMES, SWITCH, TEXT, Given, Kind, Part, one_of, option

_KEPT = ("copies", "offset", "coords")


def _codes(_: str, value: Any) -> tuple[float, ...] | str:
    if isinstance(value, str) and value.strip().lower() == "none":
        return "none"
    try:
        return tuple(map(float, name_list(value) if isinstance(value, Iterable) else [value]))
    except (TypeError, ValueError):
        raise InputError(f"missing must list numbers, or be 'none'; got {value!r}.") from None


def _kept(_: str, value: Any) -> tuple[str, ...]:
    words = name_list(value if isinstance(value, Iterable) else [value])
    try:
        return tuple(each if each in _KEPT else repr(float(each)) for each in words)
    except ValueError:
        raise InputError(f"keep must list numbers or {', '.join(_KEPT)}; got {value!r}.") from None


class ColumnOptions(Part):
    """`responses` is no keyword: `response` sets it, when that names several columns."""

    title, config = "columns", None

    coords: tuple[str, ...] = option(NAMES, "one to three coordinate columns", metavar="X,Y")
    response: str = option(TEXT, "the measured value, or several: A,B", metavar="Z")
    responses: tuple[str, ...] = option(NAMES, hidden=True)
    lonlat: bool = option(SWITCH, "coords are longitude, latitude, any depth; ranges are in km")
    crs: str | None = option(TEXT, "for maps (default: the file's)", metavar="EPSG:N")
    noise_sd: str | None = option(
        Kind(str, COLUMN.flag, lambda _, v: ",".join(v) if isinstance(v, list | tuple) else v),
        "each row's known error, as a standard deviation; for several responses, one or one each",
    )
    missing: tuple[float, ...] | str | None = option(
        Kind(str, {"metavar": "A,B|none"}, _codes),
        "numbers that mean no value, such as -8888,99.9 (default: unmistakable ones)",
    )
    none_means: str | None = option(
        one_of("zero", "missing"), "what a dash or 'none' in a response stands for"
    )
    keep: tuple[str, ...] = option(
        Kind(list[str] | None, {"metavar": "A,B"}, _kept),
        f"take as given what the checks doubt: {', '.join(_KEPT)}, or a value such as 99.9",
        (),
    )

    @property
    def kept_values(self) -> tuple[float, ...]:
        """The numbers that the user has said are no fill values."""
        return tuple(float(each) for each in self.keep if each not in _KEPT)

    @property
    def response_names(self) -> tuple[str, ...]:
        """One or several."""
        return self.responses or (self.response,)

    def check(self, given: Given) -> None:
        if self.lonlat and len(self.coords) < 2:
            raise InputError(
                "With lonlat, coords must name two columns: longitude, then latitude. A third may "
                "give a depth or height."
            )
        if not 1 <= len(self.coords) <= 3:
            raise InputError(f"coords must name one to three columns, not {len(self.coords)}.")
        if len(self.responses) == 1:
            raise InputError(f"response {self.response!r} has a comma, but names one column.")
        if given["transform"] is not None and self.noise_sd is not None:
            raise InputError(
                "Known errors are not carried through a transform. Transform both the response "
                "and noise_sd in the table, or leave out one option."
            )

    def require_distinct(self, roles: Mapping[str, Sequence[str]]) -> None:
        """Refuse a column that is listed twice in a role, or that is a response as well."""
        for what, names in {"coords": self.coords, **roles, "response": self.responses}.items():
            for name in names:
                if what != "response" and name in (self.response, *self.responses):
                    raise InputError(f"The response {name!r} cannot also be among the {what}.")
                if names.count(name) > 1:
                    raise InputError(f"{name!r} is listed twice in {what}.")

    def traits(self, given: Given) -> Traits:
        if self.lonlat and len(self.coords) > 2:
            needs = Ability.STATIONARY, Ability.FIXED_KNOTS, Ability.NO_TAPER
            yield Trait("lonlat with a depth", needs=needs, nearest="projected coordinates")
        if self.noise_sd is not None:
            yield Trait("noise_sd", needs=[Ability.GAUSSIAN], nearest="the nugget alone")
