"""The floor for any grpc.aio processor: it is sent both bodies, and lets everything by. do_nothing.py PORT."""

import sys

import grpc
import uvloop

from semguard.extproc.stubs import ext_proc_pb2 as pb

_PHASES = ("request_headers", "request_body", "response_headers", "response_body")
_CARRY_ON = {phase: pb.ProcessingResponse(**{phase: {}}).SerializeToString() for phase in _PHASES}


async def _process(_, context):
    while (message := await context.read()) is not grpc.aio.EOF:
        await context.write(_CARRY_ON[message.WhichOneof("request")])


async def main(port):
    server = grpc.aio.server()
    handlers = {"Process": grpc.stream_stream_rpc_method_handler(_process, pb.ProcessingRequest.FromString)}
    service = pb.DESCRIPTOR.services_by_name["ExternalProcessor"].full_name
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, handlers)])
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1])))
