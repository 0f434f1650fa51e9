"""Access control for the HTTP port."""

import hashlib
import hmac
import re
from dataclasses import dataclass, field
from pathlib import Path

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from edge_agent.address import is_loopback, parse_address, parse_ip
from edge_master.errors import OptionError

DEFAULT_PORT = 8000
SHORTEST_TOKEN, LONGEST_TOKEN = 16, 1024
DEEPSTACK_DETECTION, DEEPSTACK_CUSTOM = "/v1/vision/detection", "/v1/vision/custom/"

_MAKE_ONE = "make one with: (umask 077; openssl rand -hex 32 > token)"


@dataclass(frozen=True)
class Access:
    """The address to listen on, and the token that clients must send. `no_token` lets in anyone."""

    host: str
    port: int
    token: bytes | None = field(default=None, repr=False)
    no_token: bool = False

    def check(self, path: str, headers: Headers) -> None:
        """Raises HTTPException unless the request may go on.

        DeepStack's routes check the token themselves, as it may be in the body.
        """
        host = headers.get("host", "localhost")
        if self.token is None and not self.no_token and not _is_own_name(host):
            raise HTTPException(
                403, f"the host name {host[:100]!r} could be anyone's; use an address, or serve with --token-file"
            )
        if path in ("/", "/v2/health/live", "/v2/health/ready") or path.startswith("/static/"):
            return
        if self.token is None:
            if _is_foreign(headers, host):
                raise HTTPException(403, "another site's page may not use this server; a proxy must pass Host on")
            return
        if self.lacks_token(headers) and path != DEEPSTACK_DETECTION and not path.startswith(DEEPSTACK_CUSTOM):
            raise HTTPException(
                401, "the token is missing or wrong; send Authorization: Bearer TOKEN", {"WWW-Authenticate": "Bearer"}
            )

    def lacks_token(self, headers: Headers) -> bool:
        """Return whether a token is needed, and the Authorization header does not hold it."""
        scheme, _, given = headers.get("authorization", "").partition(" ")
        return self.token is not None and not (self.is_token(given.encode("latin-1")) and scheme.lower() == "bearer")

    def is_token(self, given: bytes) -> bool:
        """Compare in constant time. Digests are compared, so that the time does not tell the token's length either."""
        return self.token is not None and hmac.compare_digest(
            hashlib.sha256(given.strip()).digest(), hashlib.sha256(self.token).digest()
        )


def make_access(listen: str, token_file: Path | None, no_token: bool) -> Access:
    """Check the flags for the port. Raises OptionError for an address that would be open by accident."""
    try:
        host, port = parse_address(listen, DEFAULT_PORT)
    except ValueError as error:
        raise OptionError(f"--listen {error}") from error
    if token_file and no_token:
        raise OptionError("give only one of --token-file and --no-token")
    if not (token_file or no_token or is_loopback(host)):
        raise OptionError(
            f"--listen {listen} is beyond loopback, so it needs --token-file FILE, "
            "or --no-token to let in anyone who can reach it"
        )
    return Access(host, port, _read_token(token_file) if token_file else None, no_token)


def _read_token(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            token = file.read(2 * LONGEST_TOKEN).removeprefix(b"\xef\xbb\xbf").strip()
    except OSError as error:
        raise OptionError(f"cannot read the token file {path}: {error.strerror}; {_MAKE_ONE}") from error
    if not re.fullmatch(rb"[!-~]{%d,%d}" % (SHORTEST_TOKEN, LONGEST_TOKEN), token):
        raise OptionError(
            f"the token file {path} must hold one word of {SHORTEST_TOKEN} to {LONGEST_TOKEN} ASCII characters; "
            + _MAKE_ONE
        )
    return token


def _is_own_name(header: str) -> bool:
    """Whether a Host header is safe from DNS rebinding.

    A stranger can point a name of their own at 127.0.0.1, and so make this server their page's own origin. They cannot
    do that with an address, or with a name that has no dot, such as that of an nginx upstream.
    """
    try:
        host, _ = parse_address(header, DEFAULT_PORT)
    except ValueError:
        return False
    return parse_ip(host) is not None or "." not in host or host.removesuffix(".").split(".")[-1] == "localhost"


def _is_foreign(headers: Headers, host: str) -> bool:
    """Whether another site's page made the request.

    Browsers set both of these headers and let no page change them. Other clients send neither.
    """
    if site := headers.get("sec-fetch-site"):  # only to HTTPS and loopback, but true behind any proxy
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != host.lower()
