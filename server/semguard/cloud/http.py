"""JSON calls to an outside service: kept-alive connections, bounds and retries."""

import asyncio
import json
import logging
import math
import random
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar
from urllib.parse import urlsplit

from semguard.errors import SemguardError

if TYPE_CHECKING:
    import aiohttp

logger = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")
# Gives the headers for one attempt to post this body, since tokens and signatures age.
Authorise: TypeAlias = Callable[[bytes], Awaitable[Mapping[str, str]]]

# For one request with its retries. A check's deadline usually comes first, but start-up has no other.
REQUEST_SECONDS = 30.0
MAX_CONNECTIONS = 128
MAX_REPLY_BYTES = 16 << 20
# Requests that one check may have in flight, so that a long text leaves connections for the others.
FAN_OUT = 8
_CONNECT_SECONDS = 5
_ATTEMPTS = 4
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 2
_WARN_EVERY_SECONDS = 10

_THROTTLING_CODES = {"ThrottlingException", "ServiceQuotaExceededException"}
_TOO_LONG = re.compile(
    rb"context (length|size)|too (long|large)|too many (input|token)|less than \d+ (tokens|characters)"
    rb"|token (count|limit)|max(imum)? (input|allowed batch|batch|sequence|number of tokens)|maxLength",
    re.IGNORECASE,
)
_ADVICE = {
    400: "check the model or guardrail and its settings",
    401: "check the credentials",
    403: "check the credentials and their permissions",
    404: "check the address and the name of the model or guardrail",
}


class ServiceError(SemguardError):
    def __init__(self, message: str, *, transient: bool = False, pause: float | None = None) -> None:
        """`pause` is the least wait that a throttling service asked for; such a request is retried while time lasts."""
        super().__init__(message)
        self.transient, self.pause = transient, pause


class TooLongError(ServiceError):
    """The service wants less text in a request."""


class JsonEndpoint:
    def __init__(
        self, name: str, url: str, authorise: Authorise, *, verify: bool = True, seconds: float = REQUEST_SECONDS
    ) -> None:
        """`url` is sent as it is written, and may hold a secret. Nothing connects before the first `post`."""
        host = checked_host(url, f"the address of {name}")
        self.name = f"{name} at {host}"
        self._url, self._authorise, self._verify, self._seconds = url, authorise, verify, seconds
        self._has_user = "@" in urlsplit(url).netloc
        self._proxy = _proxy_for(urlsplit(url).scheme, host)
        self._session: aiohttp.ClientSession | None = None
        self._warned_at = -math.inf

    async def post(self, document: object) -> Any:
        """The JSON of a 200 reply, or `SemguardError`."""
        body = json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode()
        try:
            async with asyncio.timeout(self._seconds):
                reply = await self._post_until(body, time.monotonic() + self._seconds)
        except TimeoutError:
            raise ServiceError(f"{self.name} gave no answer in {self._seconds:g} seconds") from None
        try:
            return json.loads(reply)
        except (ValueError, RecursionError):
            raise ServiceError(f"{self.name} answered with something other than JSON") from None

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def _post_until(self, body: bytes, deadline: float) -> bytes:
        backoff, attempt = _FIRST_PAUSE_SECONDS, 1
        while True:
            try:
                return await self._attempt(body)
            except ServiceError as error:
                pause = (error.pause or 0) + backoff * random.uniform(0.5, 1)
                worth_retrying = error.pause is not None or (error.transient and attempt < _ATTEMPTS)
                if not worth_retrying or time.monotonic() + pause >= deadline:
                    raise
                self._warn(error)
            await asyncio.sleep(pause)
            backoff, attempt = min(backoff * 2, _LONGEST_PAUSE_SECONDS), attempt + 1

    async def _attempt(self, body: bytes) -> bytes:
        # Imported late: it is slow to load, and the bundled model does without it.
        import aiohttp
        from yarl import URL

        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=MAX_CONNECTIONS, ssl=self._verify),
                timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),
                cookie_jar=aiohttp.DummyCookieJar(),
                headers={"Content-Type": "application/json", "Accept": "application/json", "User-Agent": "semguard"},
            )
        headers = await self._authorise(body)
        if self._has_user and any(name.lower() == "authorization" for name in headers):
            raise ServiceError(f"{self.name} has credentials both in its address and for a header; keep one")
        try:
            # A redirect would carry the text and the key to wherever it points.
            async with self._session.post(
                URL(self._url, encoded=True), data=body, headers=headers, proxy=self._proxy, allow_redirects=False
            ) as response:
                reply = await self._read(response)
        except aiohttp.ClientConnectorCertificateError:
            raise ServiceError(f"{self.name} has a certificate that is not trusted; see SSL_CERT_FILE") from None
        except (aiohttp.ClientError, OSError) as error:
            raise ServiceError(f"{self.name} cannot be reached ({type(error).__name__})", transient=True) from None
        if response.status != 200:
            raise _refusal(self.name, response.status, response.headers, reply)
        return reply

    async def _read(self, response: "aiohttp.ClientResponse") -> bytes:
        reply = bytearray()
        async for chunk in response.content.iter_any():
            reply += chunk
            if len(reply) > MAX_REPLY_BYTES:
                raise ServiceError(f"{self.name} answered with more than {MAX_REPLY_BYTES >> 20} MiB")
        return bytes(reply)

    def _warn(self, error: ServiceError) -> None:
        # Retries that outlast a check's deadline would otherwise show as a bare time-out.
        if time.monotonic() - self._warned_at > _WARN_EVERY_SECONDS:
            self._warned_at = time.monotonic()
            logger.warning("retrying a request", extra={"detail": str(error)})


def checked_host(url: str, setting: str) -> str:
    """The host and port of a URL, which is the part that is safe to show."""
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and re.fullmatch(r"[!-~]+", url):
            return parts.netloc.rpartition("@")[2]
    except ValueError:
        pass
    raise SemguardError(f"{setting} is not a URL that starts with http:// or https://")


async def fan_out(work: Callable[[T], Awaitable[R]], items: Sequence[T]) -> list[R]:
    """The results in order, `FAN_OUT` at a time. The first exception cancels the rest."""
    if len(items) == 1:
        return [await work(items[0])]
    pending, results = iter(enumerate(items)), {}

    async def worker() -> None:
        for index, item in pending:
            results[index] = await work(item)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in items[:FAN_OUT]:
                group.create_task(worker())
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [results[index] for index in range(len(items))]


def _proxy_for(scheme: str, host: str) -> str | None:
    """Looked up once: aiohttp's own lookup takes a thread for every request, and reads ~/.netrc too."""
    from urllib.request import getproxies, proxy_bypass

    proxy = getproxies().get(scheme)
    if not proxy or proxy_bypass(host):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _refusal(name: str, status: int, headers: Mapping[str, str], body: bytes) -> ServiceError:
    """Services quote the text and even the key in their messages, so only the status and the code are repeated."""
    code = _error_code(headers, body)
    message = f"{name} answered {status}" + (f" ({code})" if code else "")
    if (status == 429 and code != "insufficient_quota") or code in _THROTTLING_CODES:
        return ServiceError(message, pause=_retry_after(headers) or 0)
    if status == 413 or (status in (400, 422, 500) and _TOO_LONG.search(body, 0, 4096)):
        return TooLongError(f"{message}: the text is too long for it")
    if status >= 500 or status == 408:
        return ServiceError(message, transient=True, pause=_retry_after(headers))
    return ServiceError(f"{message}: {_ADVICE[status]}" if status in _ADVICE else message)


def _error_code(headers: Mapping[str, str], body: bytes) -> str | None:
    if amazon := re.match(r"[A-Za-z]{1,40}Exception", headers.get("x-amzn-ErrorType", "")):
        return amazon[0]
    for field in (b"code", b"status", b"error_type", b"type"):
        if found := re.search(rb'"%s"\s*:\s*"([A-Za-z_]{1,40})"' % field, body[:4096]):
            return found[1].decode()
    return None


def _retry_after(headers: Mapping[str, str]) -> float | None:
    for header, scale in (("retry-after-ms", 0.001), ("retry-after", 1)):
        if re.fullmatch(r"[0-9]+(\.[0-9]+)?", headers.get(header, "")):
            return float(headers[header]) * scale
    try:
        return max(0, parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time())
    except (KeyError, ValueError, OverflowError):
        return None
