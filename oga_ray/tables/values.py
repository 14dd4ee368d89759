"""From the text of cells to numbers and dates. What could be read in two ways is not read."""

import re

import numpy as np
import pandas as pd

GAPS = frozenset(("", *"na n/a n.a. n.d. nan nat none null missing error failed - -- ? #n/a".split()))
EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’\xa0\u2009\u202f", "0123456789.,+---'   ")
_TIME = r"(?P<time>(?:[T ,]+[0-9]{1,2}:[0-9]{2}.*)?)"
_YEAR_FIRST = rf"(?P<year>[0-9]{{4}})[-/.](?P<first>[0-9]{{1,2}})[-/.](?P<second>[0-9]{{1,2}}){_TIME}"
_YEAR_LAST = rf"(?P<first>[0-9]{{1,2}})[-/.](?P<second>[0-9]{{1,2}})[-/.](?P<year>[0-9]{{4}}|[0-9]{{2}}){_TIME}"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
_NAMED = rf"(?:[0-9]{{1,2}}\.?[- ]{_MONTH}[-, ]+(?:[0-9]{{4}}|[0-9]{{2}})|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}){_TIME}"
_ZONE = r":[0-9]{2}(?:\.[0-9]+)? ?(?:Z|UTC|GMT|[+-][0-9]{2}(?::?[0-9]{2})?)$"


class BadCell(Exception):
    """With the label of the first row at fault, and what is wrong with it."""

    def __init__(self, at_fault: pd.Series, complaint: str) -> None:
        self.row, self.complaint = at_fault.idxmax(), complaint
        self.count = int(at_fault.sum())


def plain(texts: pd.Series) -> pd.Series:
    texts = texts.astype("string")
    return (texts if texts.str.fullmatch("[ -~]*").all() else texts.str.translate(_PLAIN)).str.strip()


def numbers(texts: pd.Series, mark: str) -> pd.Series:
    """With this decimal mark, and NaN for what is then no number."""
    own, other = re.escape(mark), re.escape("," if mark == "." else ".")
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:[ '][0-9]{{3}})+)"
    size = rf"(?:(?:{whole})(?:{own}[0-9]*)?|{own}[0-9]+)(?:[eEdD][+-]?[0-9]+)?(?: ?%)?"
    valid = texts[texts.str.fullmatch(rf"[+-]?{size}|{size}-|\({size}\)")]
    digits = valid.str.replace(rf"^[+-]|-$|[() '%{other}]", "", regex=True).str.replace(",", ".")
    values = digits.str.replace("[dD]", "e", regex=True).to_numpy(object).astype(float)
    values *= np.where(valid.str.contains(r"^[-(]|-$"), -1, 1)
    values /= np.where(valid.str.contains("%"), 100, 1)
    truths = texts.str.lower().map({"true": 1.0, "false": 0.0}).astype(float)
    return pd.Series(values, valid.index).reindex(texts.index).fillna(truths)


def looks_like_date(text: str) -> bool:
    return any(re.fullmatch(pattern, text) for pattern in (_YEAR_FIRST, _YEAR_LAST, _NAMED))


def days(moments: pd.Series) -> pd.Series:
    """Since 1970. A time without a zone counts as UTC."""
    return (pd.to_datetime(moments, utc=True) - EPOCH.as_unit("s")) / pd.Timedelta(days=1).as_unit("s")


def dates(texts: pd.Series) -> pd.Series:
    """In `days`, and NaN for what is no date."""
    has_zone = texts.str.contains(_ZONE)
    if has_zone.nunique() > 1:
        raise BadCell(has_zone != has_zone.iloc[0], "is not like the first date: only one of them has a time zone")
    if re.fullmatch(_NAMED, texts.iloc[0]):
        return _parsed(texts.where(texts.str.fullmatch(_NAMED)))
    is_year_first = bool(re.fullmatch(_YEAR_FIRST, texts.iloc[0]))
    parts = texts.str.extract(f"^{_YEAR_FIRST if is_year_first else _YEAR_LAST}$")
    century = parts.year.map(lambda year: "" if len(year) == 4 else "20" if year < "69" else "19", "ignore")
    year, first, second = century + parts.year, parts["first"].str.zfill(2), parts.second.str.zfill(2)
    time = parts.time.str.replace("^[T ,]+", " ", regex=True)
    orders = (first, second), (second, first)
    month_first, day_first = (_parsed((year + "-" + m + "-" + d + time).where(m <= "12")) for m, d in orders)
    if is_year_first:
        return month_first
    if texts.str.match(r"[0-9]+\.").all() or day_first.count() > month_first.count():
        return day_first
    if day_first.count() == month_first.count() and (differs := day_first.fillna(0) != month_first.fillna(0)).any():
        raise BadCell(differs, "may have the day or the month first: write the dates as 2024-12-31")
    return month_first


def _parsed(texts: pd.Series) -> pd.Series:
    """Only the usual forms of a time are let through, as pandas would ignore a zone's name."""
    usual = texts.str.contains(rf"^[^:]*$|:[0-9]{{2}}(?:\.[0-9]+)?(?: ?[AaPp][Mm])?$|{_ZONE}", na=False)
    texts = texts.where(usual).astype(object)
    moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if moments.isna().gt(texts.isna()).any():
        moments = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return days(moments)
