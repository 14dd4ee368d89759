"""Text from bytes, whatever program has saved them."""

# Among all code pages, a few letters in a table of numbers would leave the choice to chance.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def decode(raw: bytes) -> str:
    """Decode a text file, and give it plain line ends and spaces."""
    import chardet  # A problem without a file needs none.

    found = chardet.detect(raw, include_encodings=ENCODINGS, max_bytes=len(raw) + 1)
    text = raw.decode(found["encoding"] or "cp1252", "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\xa0", " ").rstrip("\x1a")  # Old programs end a file with Ctrl-Z.
