"""Hides and escapes the passwords in cameras' URLs."""

import re
from urllib.parse import quote

# People paste passwords unescaped, and mistype schemes, so all from the user's colon to the last @ counts.
_LOGIN = re.compile(r"\A((?>(?:[\w+]+:/+)?)[^:/]*:)(.*)@", re.DOTALL)
# Some cameras take the password in the query, or in a path such as /user=admin_password=secret_channel=1.
_PARAMETER = re.compile(r"((?:pass(?:word|wd)?|pwd|pw|pas|token|secret|key|auth|sig(?:nature)?)=)[^&]*", re.IGNORECASE)
_AUTHORITY = re.compile(r"\w+://(?:[^/?#]*@)?(?:\[[^\]]*\]|[^:/?#@]*)(?::[0-9]*)?(?:[/?#]|\Z)")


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
    """Return the URL with its password escaped, if a / ? or # in that would be misread as the end of the host."""
    if _AUTHORITY.match(url) and "#" not in url.rpartition("@")[0]:
        return url
    return _LOGIN.sub(lambda match: f"{match[1]}{quote(match[2], safe='')}@", url)
