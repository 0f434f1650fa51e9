"""Hides and escapes the passwords in cameras' URLs."""

import re
from urllib.parse import quote

from edge_master.errors import OptionError

MAX_URL = 4000  # characters; FFmpeg cuts a longer one short

# People paste passwords unescaped, and mistype schemes, so all from the user's colon to the last @ counts.
# After a scheme, that colon may follow a slash, as in DOMAIN/user:password@ or in a relay's ?src=rtsp://.
_LOGIN = re.compile(r"\A([\w+]++:/++[^:]*+:|(?![\w+]++:/)[^:/]*+:)(.*)@", re.DOTALL)
# Some cameras take the password in the query, or in a path such as /user=admin_password=secret_channel=1.
_PARAMETER = re.compile(r"((?:pass(?:word|wd)?|pwd|pw|pas|token|secret|key|auth|sig(?:nature)?)=)[^&]*", re.IGNORECASE)
_HOST = re.compile(r"(?:\[[^\]@/]+\]|[\w.~-]+)(?::([0-9]{0,5}))?(?=[/?#]|\Z)")
_IN_A_SETTING = re.compile(r"@[^@/]+/[^@]*\w=[^@&/]*\Z")  # what comes before the last @ in @cam/video?user=me@home
_CURE = "in a password or a path, write @ as %40, and in a password, / as %2F, ? as %3F and # as %23"


def without_password(url: str) -> str:
    """Return the URL with *** in place of its password, and of any parameter that looks like a secret."""
    # One pattern may hide the delimiter that the other needs, so both are matched against the original text.
    spans = [match.span(2) for match in _LOGIN.finditer(url)]
    spans += [(match.end(1), match.end()) for match in _PARAMETER.finditer(url)]
    shown, position = "", 0
    for start, end in sorted(spans):
        if start > position:
            shown += url[position:start] + "***"
        position = max(position, end)
    return shown + url[position:]


def escape_password(url: str) -> str:
    """Return the URL as it is if RFC 3986 finds a host in it, and otherwise with its password escaped.

    The password then runs to the last @, as it does if a # comes before that, since no camera is sent a fragment.
    Raises OptionError, which quotes nothing of the URL, as it is not known which part is secret.
    """
    scheme, _, rest = url.partition("://")
    if len(url) > MAX_URL or re.search(r"[\x00-\x1f\x7f]", url):
        raise OptionError(f"an {scheme}:// input has a control character, or more than {MAX_URL:,} characters")
    login, _, address = rest.rpartition("@")
    if _starts_with_host(_authority(rest).rpartition("@")[2]) and "#" not in login:
        return url
    user, colon, password = login.partition(":")
    if not colon or user != _authority(user) or not _starts_with_host(address) or _IN_A_SETTING.search(password):
        raise OptionError(f"an {scheme}:// input must be {scheme}://[USER:PASSWORD@]HOST[:PORT]/PATH; {_CURE}")
    return f"{scheme}://{user}:{quote(password, safe='', errors='surrogateescape')}@{address}"


def escaping_hint(url: str) -> str:
    """Return advice for a failed connection if a password may run past the URL's host, and otherwise ""."""
    rest = url.partition("://")[2]
    authority = _authority(rest)
    if ":" in authority and "@" in rest[len(authority) :]:
        return "if the password holds / or ?, write those as %2F and %3F, and @ as %40"
    return ""


def _authority(rest: str) -> str:
    """Return the login, host and port that RFC 3986 finds in the text after ://."""
    return re.split(r"[/?#]", rest, maxsplit=1)[0]


def _starts_with_host(text: str) -> bool:
    host = _HOST.match(text)
    return host is not None and int(host[1] or 0) <= 65535
