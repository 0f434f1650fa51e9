"""Cameras' addresses, and the passwords in them."""

import re
from urllib.parse import quote

# People paste passwords unescaped, and mistype schemes, so all from the user's colon to the last @ counts.
_LOGIN = re.compile(r"\A((?:[\w+]+:/+)?+[^:/]*:)(.*)@", re.DOTALL)
# Some cameras take it in the query, or in a path such as /user=admin_password=secret_channel=1.
_PARAMETER = re.compile(r"((?:pass(?:word|wd)?|pwd|pw|pas|token|secret|key|auth|sig(?:nature)?)=)[^&]*", re.IGNORECASE)
_AUTHORITY = re.compile(r"\w+://(?:[^/?#]*@)?(?:\[[^\]]*\]|[^:/?#@]*)(?::[0-9]*)?(?:[/?#]|\Z)")


def without_password(url: str) -> str:
    # Each rule may swallow the mark that the other goes by, so both look at the text as it was given.
    spans = [match.span(2) for match in _LOGIN.finditer(url)]
    spans += [(match.end(1), match.end()) for match in _PARAMETER.finditer(url)]
    shown, position = "", 0
    for start, end in sorted(spans):
        if start > position:
            shown += url[position:start] + "***"
        position = max(position, end)
    return shown + url[position:]


def escape_password(url: str) -> str:
    """With its password escaped, if a / ? or # in it would have part of the login taken for the host."""
    if _AUTHORITY.match(url) and "#" not in url.rpartition("@")[0]:
        return url
    return _LOGIN.sub(lambda match: f"{match[1]}{quote(match[2], safe='')}@", url)
