"""What a store behind a URI needs: its secrets kept out of messages, few requests, and retries of
those that fail.
"""

import errno
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa

T = TypeVar("T")
# The longest pause before each further attempt, in seconds: about twelve minutes in all.
PAUSES = (0.25, 1, 4, 8, *[15] * 60)
# So many attempts are made at a store that has never answered. Its address may be wrong, and no
# work is at stake.
FIRST_PAUSES = 4
REMEMBERED_BYTES = 1 << 24  # The most bytes of tables that one command remembers.
# The errors that a further attempt would not mend.
FINAL = FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError
_DENIED = re.compile(
    r"access.?denied|permission.?denied|unauthenticated|forbidden|no.?such.?bucket", re.IGNORECASE
)


class Uri:
    """An address of the form scheme://KEY:SECRET@place?options.

    Only the scheme and the place are ever shown.
    """

    def __init__(self, text: str) -> None:
        self._scheme, _, rest = text.partition("://")
        rest, mark, query = rest.partition("?")
        # A secret key can hold a slash, so the last @ ends it. A path may have one too, but then no
        # : before it.
        user, _, place = rest.rpartition("@")
        self._user = ""
        self._place = rest
        if re.fullmatch(r"[^/]+|[^/]*:.*", user):
            self._user = f"{user}@"
            self._place = place
        self._query = mark + query
        self._has_answered = False
        secrets = [
            self._user[:-1],
            *self._user[:-1].split(":"),
            query,
            *re.findall(r"=([^&]{8,})", query),
        ]
        self._secrets = sorted(
            {form for each in secrets if each for form in (each, unquote(each))}, key=len
        )[::-1]

    def __str__(self) -> str:
        return f"{self._scheme}://{self._place.rstrip('/')}"

    def below(self, name: str) -> str:
        """Return the address of a folder below this one, with its secrets."""
        return f"{self._scheme}://{self._user}{self._place.rstrip('/')}/{name}{self._query}"

    def scrubbed(self, error: BaseException) -> str:
        """Return the first line of an error, without the secrets."""
        text = str(error)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text.partition("\n")[0] or type(error).__name__

    def insisting(self, request: Callable[[], T]) -> T:
        """Make a request, and repeat it while it fails.

        Any failure becomes an OSError, as Arrow reports throttling by Google's store as another
        kind.
        """
        for pause in (*PAUSES[: None if self._has_answered else FIRST_PAUSES], None):
            try:
                answer = request()
                self._has_answered = True
                return answer
            except (OSError, pa.ArrowException) as error:
                kind = type(error) if isinstance(error, FINAL) else OSError
                text = self.scrubbed(error)
                is_final = (
                    kind is not OSError
                    or _DENIED.search(text)
                    or getattr(error, "errno", 0) == errno.ENOSPC
                )
            if is_final or pause is None:
                break
            time.sleep(pause * random.uniform(0.5, 1))
        raise kind(text)


def with_single_requests(uri: str) -> str:
    """Return the URI with the option by which S3 takes a small file in one PUT, and not in an
    upload of three requests.
    """
    if not uri.startswith("s3://") or "allow_delayed_open=" in uri:
        return uri
    separator = "&" if "?" in uri else "?"
    return f"{uri}{separator}allow_delayed_open=true"


class Memory:
    """What one command knows of an object store: one listing, and the small tables that it has read
    or written.
    """

    def __init__(self) -> None:
        self.names: set[str] | None = None
        self.contents: dict[str, bytes] = {}
        self._room = REMEMBERED_BYTES

    def learn(self, name: str, data: bytes) -> None:
        self.contents.pop(name, None)
        if self.names is not None:
            self.names.add(name)
        if name.startswith(("runs/", "steps/")) and len(data) <= self._room:
            self._room -= len(data)
            self.contents[name] = data

    def forget(self, name: str) -> None:
        self.contents.pop(name, None)
        if self.names is not None:
            self.names.discard(name)
