"""What the proxy will send us, as far as can be known.

Envoy says which body modes it was configured with, but not whether it obeys a request for others. A body that
silently never comes would pass unchecked, so an override is relied on only once it has been seen to work.
"""

import logging

from semguard.errors import SemguardError
from semguard.exchange.steps import BodyMode, Modes

logger = logging.getLogger(__name__)


class ProxyMisconfigured(SemguardError):
    reason = "proxy_misconfigured"


def body_not_sent(side: str) -> ProxyMisconfigured:
    return ProxyMisconfigured(
        f"the proxy does not send the {side} body: set processing_mode.{side}_body_mode to BUFFERED, "
        "with allow_mode_override: true"
    )


def check_modes(configured: Modes, sends_request_body: bool, needs_response: bool) -> None:
    for side, mode in (("request", configured.request), ("response", configured.response)):
        if mode is BodyMode.UNSUPPORTED:
            raise ProxyMisconfigured(
                f"partial and full-duplex bodies are not supported: set processing_mode.{side}_body_mode to BUFFERED"
            )
    # Only a request body that arrives against the configured mode proves that overrides work.
    provable = sends_request_body and configured.request is BodyMode.NONE
    if needs_response and configured.response is BodyMode.NONE and not provable:
        raise body_not_sent("response")


class StreamingNotice:
    """Says once that `windowed` fell back to `buffer`, unless the proxy has shown that it does stream."""

    def __init__(self) -> None:
        self.proxy_streams = False
        self._said = False

    def saw_pieces(self) -> None:
        self.proxy_streams = True

    def saw_whole(self) -> None:
        if not self._said:
            self._said = True
            logger.warning(
                "the proxy sent a stream in one piece, so windowed streaming falls back to buffer: "
                "unless the upstream answered all at once, set allow_mode_override: true on the ext_proc filter"
            )
