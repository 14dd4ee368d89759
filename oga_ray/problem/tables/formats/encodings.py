"""Text from bytes, whatever program has saved them."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark starts alike.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def decode(raw: bytes, is_western: bool = False) -> str:
    """A byte that is no UTF-8 becomes U+FFFD, or with `is_western` what Windows means by it in western Europe."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        has_code_page = is_western and encoding == "utf-8-sig"
        text = raw.decode(encoding, "surrogateescape" if has_code_page else "replace")
        text = re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0])], text)
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.replace("\xa0", " ").rstrip("\x1a")
