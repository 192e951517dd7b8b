"""One HTTP exchange, with a method for each message that the proxy can send."""

from semguard.errors import SemguardError
from semguard.exchange.budget import Budget, Share
from semguard.exchange.call import Call, refusal
from semguard.exchange.hearing import Block, failure
from semguard.exchange.judges import route_for
from semguard.exchange.proxy_modes import ProxyMisconfigured, StreamingNotice
from semguard.exchange.request import RequestFlow
from semguard.exchange.response import PASS_BODY, ResponseFlow
from semguard.exchange.steps import UNCHANGED, Modes, Refuse, Step
from semguard.guards.base import Side
from semguard.policies.policy_set import PolicySet
from semguard.telemetry.call import CallReport

# For a call whose policy, and so whose own status, is not known.
_DEFAULT_BLOCK = Block(403, "bad response")


class Exchange:
    """If a method raises, the caller answers with `fail`."""

    def __init__(
        self, policies: PolicySet | None, instance_name: str | None, budget: Budget, notice: StreamingNotice
    ) -> None:
        self.report = CallReport()
        # The proxy's own body modes, if it says.
        self.configured: Modes | None = None
        self._policies = policies
        self._instance_name = instance_name
        self._notice = notice
        self._share = Share(budget)
        self._call: Call | None = None
        self._request: RequestFlow | None = None
        self._response: ResponseFlow | None = None
        self._is_local_reply = False

    @property
    def is_over(self) -> bool:
        """Whether the reply's last chunk has been dealt with."""
        return self._response is not None and self._response.has_ended

    def on_request_headers(self, headers: dict[str, str], end: bool) -> Step:
        self.report.begin(headers)
        if self._policies is None:
            raise SemguardError("the rules are not loaded yet")
        host, path = headers.get(":authority") or headers.get("host", ""), headers.get(":path", "")
        plugins = self._policies.config.select(host, path, self._instance_name, headers.get(":method", ""))
        route = route_for(self._policies, plugins)
        self._call = Call(route, self.report, self._share, self.configured)
        self._request = RequestFlow(self._call, headers)
        return self._request.on_headers(end)

    async def on_request_body(self, chunk: bytes, end: bool) -> Step:
        if self._request is None:
            raise _headers_not_sent("request")
        return await self._request.on_body(chunk, end)

    def on_request_trailers(self) -> Step:
        return self._request.on_missing_body() if self._request and self._request.awaits_body else UNCHANGED

    def on_response_headers(self, headers: dict[str, str], end: bool) -> Step:
        succeeded = headers.get(":status", "200").startswith("2")
        if self._call is None or self._request is None:
            # An earlier filter answered, so no LLM was asked.
            if end or not succeeded:
                self._is_local_reply = True
                return PASS_BODY
            raise _headers_not_sent("request")
        if self._request.awaits_body and isinstance(step := self._request.on_early_reply(succeeded), Refuse):
            return step
        if not self._call.guards_reply or self._call.api is None:
            return PASS_BODY
        self._response = ResponseFlow(self._call, self._call.api, headers, self._notice)
        return self._response.on_headers(end)

    async def on_response_body(self, chunk: bytes, end: bool) -> Step:
        if self._response is not None:
            return await self._response.on_body(chunk, end)
        if self._call is None and not self._is_local_reply:
            raise _headers_not_sent("request")
        if self._call is not None and self._call.guards_reply and self._call.route.response.enforcing:
            raise _headers_not_sent("response")
        return UNCHANGED

    async def on_response_trailers(self) -> Step:
        return await self._response.on_trailers() if self._response else UNCHANGED

    def fail(self, error: Exception) -> Step:
        """What a block gives, unless every guard is in shadow."""
        if flow := self._response or self._request:
            return flow.fail(error)
        self.report.verdict(None, Side.PROMPT, failure(error, "no_policy"))
        return refusal(None, _DEFAULT_BLOCK)

    def close(self) -> None:
        self._share.leave()
        if self._response:
            self._response.on_close()
        self.report.end()


def _headers_not_sent(side: str) -> ProxyMisconfigured:
    return ProxyMisconfigured(
        f"the proxy does not send the {side} headers: set processing_mode.{side}_header_mode to SEND"
    )
