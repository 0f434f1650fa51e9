"""Hides and escapes the passwords in cameras' URLs."""

import re
from urllib.parse import quote

from edge_agent.address import parse_ip
from edge_master.errors import OptionError

MAX_URL = 4000  # characters; FFmpeg cuts a longer one short

# People paste passwords unescaped, and mistype schemes, so all from the user's colon to the last @ counts.
# After a scheme, that colon may follow a slash, as in DOMAIN/user:password@ or in a relay's ?src=rtsp://.
_LOGIN = re.compile(r"\A([\w+]++:/++[^:]*+:|(?![\w+]++:/)[^:/]*+:)(.*)@", re.DOTALL)
# Some cameras take the password in the query, or in a path such as /user=admin_password=secret_channel=1.
_PARAMETER = re.compile(r"((?:pass(?:word|wd)?|pwd|pw|pas|token|secret|key|auth|sig(?:nature)?)=)[^&]*", re.IGNORECASE)
_HOST = re.compile(r"(?:\[([^\]@/]+)\]|([\w.-]+))(?::([0-9]{0,5}))?(?=[/?#]|\Z)")
_SETTING = re.compile(r"[/?&]\w+=")
_LOGIN_SETTING = re.compile(
    r"(?:user|usr|name|login|account|mail|pass(?:word|wd)?|pwd|pw|pas|token|secret|key|auth)=[^&/]*\Z", re.IGNORECASE
)
_NESTED_URL = re.compile(r"[?&]\w+=\w+://")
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
    """Return the URL with its password escaped, if a / ? or # in that would be misread as the end of the host.

    Raises OptionError unless the host is certain, since a wrong guess would send a part of the password to a name
    server. The errors quote nothing of the URL, as it is not known which part is secret.
    """
    scheme, _, rest = url.partition("://")
    if len(url) > MAX_URL or re.search(r"[\x00-\x1f\x7f]", url):
        raise OptionError(f"an {scheme}:// input has a control character, or more than {MAX_URL:,} characters")
    authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
    standard = authority.rfind("@") + 1
    hosts = _possible_hosts(rest, standard, len(authority))
    if not hosts:
        raise OptionError(f"an {scheme}:// input must be {scheme}://[USER:PASSWORD@]HOST[:PORT]/PATH; {_CURE}")
    if len(hosts) > 1:
        hosts = {start: host for start, host in hosts.items() if host == "localhost" or parse_ip(host) is not None}
    if len(hosts) != 1:
        raise OptionError(f"it is not clear where the host begins in an {scheme}:// input; {_CURE}")
    (start,) = hosts
    if start == standard:
        return url
    user, _, password = rest[: start - 1].partition(":")
    return f"{scheme}://{user}:{quote(password, safe='', errors='surrogateescape')}@{rest[start:]}"


def _possible_hosts(rest: str, standard: int, authority_end: int) -> dict[int, str]:
    """Return each host that the text after :// may mean, by where it starts. `standard` is where RFC 3986 has it."""
    starts = [standard]
    if ":" in rest[:authority_end]:
        starts += [at.end() for at in re.finditer("@", rest) if at.start() > authority_end]
    hosts = {}
    for start in starts:
        host = _HOST.match(rest, start)
        if not host or int(host[3] or 0) > 65535 or "#" in rest[start:].rpartition("@")[0]:
            continue
        hosts[start] = host[1] or host[2]
        # A later @ belongs to a value, as in /video.cgi?user=me@example.com.
        path, _, after = rest[host.end() :].partition("@")
        if path.startswith("/") and _SETTING.search(path) and _is_in_a_value(hosts[start], path, after):
            break
        # So does one in cam.local/live@2: a word with no dot, port or path is less like a host than this one is.
        if path.startswith("/") and (host[3] or "." in hosts[start]) and re.fullmatch(r"[\w-]+(\.(jpe?g|png))?", after):
            break
    return hosts


def _is_in_a_value(host: str, path: str, after: str) -> bool:
    """Whether the @ between `path` and `after` is surely in a setting. A password may look like one: p@ss/a=1."""
    if host == "localhost" or parse_ip(host) is not None:
        return not _ends_a_password(path, after)
    if _NESTED_URL.search(path):
        return True
    if any(re.search(r"[/?:]", part.partition("&")[0]) for part in after.split("@")):  # a host's port or path
        return False
    return sum(("." in host, "?" in path, bool(_LOGIN_SETTING.search(path)))) >= 2


def _ends_a_password(path: str, after: str) -> bool:
    """Whether the @ between these is followed by an address and its path, and is in no query or nested URL."""
    host = _HOST.match(after)
    if not host or "?" in path or "://" in path or not after.startswith("/", host.end()):
        return False
    return host[2] == "localhost" or parse_ip(host[1] or host[2]) is not None
