"""The ext_proc service: one gRPC stream for each HTTP exchange."""

import asyncio
import logging

import grpc

from semguard.exchange.budget import Budget
from semguard.exchange.exchange import Exchange
from semguard.exchange.proxy_modes import StreamingNotice
from semguard.exchange.steps import Refuse, Step
from semguard.extproc.convoy import Convoy
from semguard.extproc.messages import read_headers, read_modes, write_step
from semguard.extproc.stubs import ext_proc_pb2 as pb
from semguard.policies.live import LivePolicies

logger = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["ExternalProcessor"].full_name
# The gRPC metadata key with which the proxy's own config names a policy.
INSTANCE_KEY = "instance_name"


class Processor:
    def __init__(self, policies: LivePolicies, budget: Budget) -> None:
        self._policies = policies
        self._budget = budget
        self._notice = StreamingNotice()
        self._convoy = Convoy()
        self.open_streams = 0

    def handler(self) -> grpc.GenericRpcHandler:
        # With no serialiser, replies go out as the bytes that we give.
        process: grpc.RpcMethodHandler[pb.ProcessingRequest, bytes]
        process = grpc.stream_stream_rpc_method_handler(self._process, pb.ProcessingRequest.FromString)
        return grpc.method_handlers_generic_handler(SERVICE, {"Process": process})

    async def _process(self, _: object, context: "grpc.aio.ServicerContext[pb.ProcessingRequest, bytes]") -> None:
        """Ends with OK only once the call is decided or the proxy has closed: to Envoy, OK means "carry on"."""
        metadata = context.invocation_metadata() or ()
        instance_name = next((str(value) for key, value in metadata if key == INSTANCE_KEY), None)
        with self._policies.lease() as policies:
            exchange = Exchange(policies, instance_name, self._budget, self._notice)
            exchange.report.proxy_metadata = metadata
            self.open_streams += 1
            try:
                while isinstance(message := await context.read(), pb.ProcessingRequest):
                    phase = message.WhichOneof("request")
                    if phase is None or message.observability_mode:
                        raise _UnsupportedMessage
                    step, reply = await self._answer(exchange, phase, message)
                    await context.write(reply)
                    if isinstance(step, Refuse) or exchange.is_over:
                        return
                    # These can be large, and the next message may be minutes away.
                    del message, step, reply
            except _UnsupportedMessage:
                logger.error("the proxy sent an unknown message or waits for no verdict: turn observability_mode off")
                await context.abort(grpc.StatusCode.FAILED_PRECONDITION, "unsupported message")
            except grpc.aio.BaseError:
                # The proxy went away while we were answering.
                context.set_code(grpc.StatusCode.ABORTED)
            except Exception:
                logger.exception("unexpected error")
                await context.abort(grpc.StatusCode.INTERNAL, "internal error")
            finally:
                self.open_streams -= 1
                exchange.close()

    async def _answer(self, exchange: Exchange, phase: str, message: pb.ProcessingRequest) -> tuple[Step, bytes]:
        self._convoy.messages_seen += 1
        in_convoy = self.open_streams > 1 and message.response_body.end_of_stream
        if in_convoy:
            await self._convoy.join()
        try:
            step = await _advance(exchange, phase, message)
        except Exception as error:
            step = exchange.fail(error)
        reply = write_step(phase, step, exchange.report.take_summary())
        if in_convoy:
            # The others take their step before anyone writes.
            await asyncio.sleep(0)
        return step, reply


class _UnsupportedMessage(Exception):
    pass


async def _advance(exchange: Exchange, phase: str, message: pb.ProcessingRequest) -> Step:
    match phase:
        case "response_body":
            return await exchange.on_response_body(message.response_body.body, message.response_body.end_of_stream)
        case "request_body":
            return await exchange.on_request_body(message.request_body.body, message.request_body.end_of_stream)
        case "request_headers":
            if message.HasField("protocol_config"):
                exchange.configured = read_modes(message.protocol_config)
            headers = message.request_headers
            return exchange.on_request_headers(read_headers(headers), headers.end_of_stream)
        case "response_headers":
            headers = message.response_headers
            return exchange.on_response_headers(read_headers(headers), headers.end_of_stream)
        case "request_trailers":
            return exchange.on_request_trailers()
        case _:
            return await exchange.on_response_trailers()
