"""How large a table may be. Each reader checks before it takes the memory."""

from oga_ray.errors import InputError

MAX_BYTES = 200_000_000  # The most bytes of a table, once it is unpacked.
MAX_CELLS = 20_000_000  # The most cells of a table.


class TooLarge(InputError):
    """A table, or one sheet of a workbook, is past a limit."""


def check_size(label: str, size: int = 0, cells: int = 0, found: str = "") -> None:
    """Refuse a table with too many unpacked bytes or cells.

    `found` says what makes it so large, if that is known.
    """
    if size > MAX_BYTES or cells > MAX_CELLS:
        limit = (
            f"a table may have {MAX_BYTES // 10**6} MB, unpacked, and {MAX_CELLS:,} cells at most"
        )
        raise TooLarge(f"{label}: {found}{limit}; give larger data to Problem.from_samples")
