"""From the text of cells to numbers. What could be read in two ways is not read."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# The texts that stand for a missing value.
GAPS = frozenset(
    ("", *"na n/a n.a. n.d. nan nat none null missing error failed - -- ? #n/a".split())
)
# The plain forms of digits, signs and spaces that word processors and Asian keyboards write.
PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’\xa0\u2009\u202f", "0123456789.,+---'   ")


class BadCell(Exception):
    """A cell cannot be read. It has the label of the first row at fault, and what
    is wrong with it.
    """

    def __init__(self, at_fault: pd.Series, complaint: str) -> None:
        self.row = at_fault.idxmax()
        self.complaint = complaint
        self.count = int(at_fault.sum())


def plain(texts: pd.Series) -> pd.Series:
    """Give the texts plain digits, signs and spaces, and strip them."""
    texts = texts.astype("string")
    return (
        texts if texts.str.fullmatch("[ -~]*").all() else texts.str.translate(PLAIN)
    ).str.strip()


def numbers(texts: pd.Series, mark: str) -> pd.Series:
    """Read numbers with this decimal mark, with NaN for what is then no number."""
    own = re.escape(mark)
    other = re.escape("," if mark == "." else ".")
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:[ '][0-9]{{3}})+)"
    size = rf"(?:(?:{whole})(?:{own}[0-9]*)?|{own}[0-9]+)(?:[eEdD][+-]?[0-9]+)?(?: ?%)?"
    valid = texts[texts.str.fullmatch(rf"[+-]?{size}|{size}-|\({size}\)")]
    digits = valid.str.replace(rf"^[+-]|-$|[() '%{other}]", "", regex=True).str.replace(",", ".")
    values = digits.str.replace("[dD]", "e", regex=True).to_numpy(object).astype(float)
    values *= np.where(valid.str.contains(r"^[-(]|-$"), -1, 1)
    values /= np.where(valid.str.contains("%"), 100, 1)
    truths = texts.str.lower().map({"true": 1.0, "false": 0.0}).astype(float)
    return pd.Series(values, valid.index).reindex(texts.index).fillna(truths)


def plain_numbers(texts: pd.Series) -> pd.Series | None:
    """Read numbers many times faster if each is finite and as programs write it.

    Otherwise return None.
    """
    try:
        found = pc.cast(pc.ascii_trim_whitespace(pa.array(texts)), pa.float64()).to_numpy(False)
    except (pa.ArrowException, TypeError):
        return None
    return pd.Series(found, texts.index) if np.isfinite(found).all() else None
