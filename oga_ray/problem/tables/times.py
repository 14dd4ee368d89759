"""From the text of cells to dates and durations. What could be read in two ways is not read."""

import re

import numpy as np
import pandas as pd

from oga_ray.problem.tables.values import BadCell

EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
DAY = pd.Timedelta(days=1)
PIVOT = 69  # As in POSIX, a year of two digits is 19xx from here on.
_TIME = r"(?P<time>(?:[T ,]+[0-9]{1,2}:[0-9]{2}.*)?)"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rf"(?P<month>(?i:{'|'.join(_MONTHS)}))[A-Za-z]{{0,6}}\.?"
# Or the month is first.
_YEAR_LAST = rf"(?P<day>[0-9]{{1,2}})[-/.](?P<month>[0-9]{{1,2}})[-/.]{_YEAR}{_TIME}"
_FORMS = (
    rf"(?P<year>[0-9]{{4}})[-/.](?P<month>[0-9]{{1,2}})[-/.](?P<day>[0-9]{{1,2}}){_TIME}",
    _YEAR_LAST,
    rf"(?P<day>[0-9]{{1,2}})\.?[- ]{_MONTH}[-, ]+{_YEAR}{_TIME}",
    rf"{_MONTH} (?P<day>[0-9]{{1,2}}),? (?P<year>[0-9]{{4}}){_TIME}",
    r"(?P<year>[12][0-9]{3})[-/M](?P<month>0[1-9]|1[0-2])",
    rf"{_MONTH}[- ](?P<year>[0-9]{{4}})",
)
_OFFSET = r"Z|UTC|GMT|[+-][0-9]{2}(?::?[0-9]{2})?"
_ZONE = rf":[0-9]{{2}}(?:\.[0-9]+)? ?(?:{_OFFSET})$"
_CLOCK = (
    r"(?P<sign>-?)(?:(?P<days>[0-9]+) days?,? )?"
    r"(?P<first>[0-9]+):(?P<second>[0-5][0-9])(?::(?P<third>[0-5][0-9]))?(?P<fraction>[.,][0-9]+)?"
)
_SPELT_OUT = r"-?[0-9]+ days?|P(?:[0-9]+D)?T(?:[0-9.]+[HMS])+"


def looks_like_date(text: str) -> bool:
    return any(re.fullmatch(form, text) for form in _FORMS)


def looks_like_duration(text: str) -> bool:
    return bool(re.fullmatch(f"{_CLOCK}|{_SPELT_OUT}", text))


def days(moments: pd.Series) -> pd.Series:
    """Return the days since 1970. A time without a zone counts as UTC."""
    return (pd.to_datetime(moments, utc=True) - EPOCH.as_unit("s")) / DAY.as_unit("s")


def durations(texts: pd.Series) -> pd.Series:
    """Read durations, with NaT for what is none.

    Two numbers are hours and minutes, or with a fraction minutes and seconds.
    """
    if re.fullmatch(_SPELT_OUT, texts.iloc[0]):
        return pd.to_timedelta(
            texts.where(texts.str.fullmatch(_SPELT_OUT)).astype(object), errors="coerce"
        )
    parts = texts.str.extract(f"^{_CLOCK}$").replace("", pd.NA)
    is_short = parts.third.isna() & parts["first"].notna()
    if is_short.any() and parts.third.notna().any():
        raise BadCell(
            is_short, "may be hours and minutes, or minutes and seconds: write all as 1:02:03"
        )
    whole = (
        parts[["days", "first", "second", "third"]].astype(float).fillna({"days": 0, "third": 0})
    )
    minute = 1 if is_short.any() and parts.fraction.notna().any() else 60
    seconds = 86_400 * whole.days + minute * (60 * whole["first"] + whole.second) + whole.third
    seconds += parts.fraction.str.replace(",", ".").astype(float).fillna(0)
    return pd.to_timedelta(np.where(parts.sign.isna(), 1, -1) * seconds, "s")


def dates(texts: pd.Series, order: str | None = None) -> pd.Series:
    """Read dates, with NaT for what is none.

    They keep their zone or lack of one, but several zones become UTC.
    """
    has_zone = texts.str.contains(_ZONE)
    if has_zone.nunique() > 1:
        raise BadCell(
            has_zone != has_zone.iloc[0],
            "is not like the first date: only one of them has a time zone",
        )
    form = next(form for form in _FORMS if re.fullmatch(form, texts.iloc[0]))
    moments = _parsed(texts)
    if moments.isna().any():  # Not all are as ISO 8601 has them.
        moments = _by_parts(texts, form, order)
    if not has_zone.iloc[0]:
        return moments.dt.tz_localize(None)
    offsets = texts.str.extract(f"({_OFFSET})$")[0].unique()
    if len(offsets) == 1:
        return moments.dt.tz_convert(pd.Timestamp(f"2000-01-01 00:00 {offsets[0]}").tz)
    return moments


def _by_parts(texts: pd.Series, form: str, order: str | None) -> pd.Series:
    """Read dates of one `form`, and settle whether the day or the month comes first."""
    parts = texts.str.extract(f"^(?:{form})$")
    numbered = {name: str(number) for number, name in enumerate(_MONTHS, 1)}
    month = parts.month.str.lower().replace(numbered).str.zfill(2)
    day = parts.day.str.zfill(2) if "day" in parts else "01"
    year = _years(parts.year)
    time = parts.time.str.replace("^[T ,]+", " ", regex=True) if "time" in parts else ""

    def read(month: pd.Series, day: pd.Series | str) -> pd.Series:
        return _parsed((year + "-" + month + "-" + day + time).where(month.fillna("99") <= "12"))

    day_first = read(month, day)
    if form != _YEAR_LAST or order == "dmy" or (not order and texts.str.match(r"[0-9]+\.").all()):
        return day_first
    month_first = read(day, month)
    if order or month_first.count() != day_first.count():
        return month_first if order or month_first.count() > day_first.count() else day_first
    differs = days(day_first).fillna(0) != days(month_first).fillna(0)
    if differs.any():
        raise BadCell(differs, "may have the day or the month first: give --date-order dmy or mdy")
    return month_first


def _years(texts: pd.Series) -> pd.Series:
    """Give the years four digits.

    Those of two get the centuries that keep them closest together, and the last gets that of POSIX.
    """
    short = sorted(
        {int(year) for year in texts.dropna().unique() if len(year) == 2},
        key=lambda y: (PIVOT - 1 - y) % 100,
    )
    if not short:
        return texts
    last = min(short, key=lambda last: max((last - year) % 100 for year in short))
    latest = last + (1900 if last >= PIVOT else 2000)
    return texts.replace({f"{year:02}": str(latest - (last - year) % 100) for year in short})


def _parsed(texts: pd.Series) -> pd.Series:
    """Read dates that start as in ISO 8601, in UTC.

    Only the usual forms of a time are let through, as pandas would ignore a zone's name.
    """
    usual = texts.str.contains(
        rf"^[^:]*$|:[0-9]{{2}}(?:\.[0-9]+)?(?: ?[AaPp][Mm])?$|{_ZONE}", na=False
    )
    texts = texts.where(usual & texts.str.match("[0-9]{4}-[0-9]{2}-[0-9]{2}", na=False)).astype(
        object
    )
    moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if moments.isna().gt(texts.isna()).any():
        moments = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return moments
