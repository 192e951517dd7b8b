"""An OTLP collector that keeps the spans it is sent."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from tests.support.processes import wait_until


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self):
        self.batches = []
        self.port = None

    def Export(self, request, context):
        self.batches += request.resource_spans
        return trace_service_pb2.ExportTraceServiceResponse()

    def spans(self, trace_id):
        found = [span for batch in list(self.batches) for scope in batch.scope_spans for span in scope.spans]
        return {span.name: span for span in found if span.trace_id.hex() == trace_id}

    def wait_for(self, trace_id, name="semguard"):
        wait_until(lambda: name in self.spans(trace_id), f"the span {name}", seconds=20)
        return self.spans(trace_id)


def attributes(holder):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in holder.attributes}


@contextmanager
def running_collector():
    collector, server = Collector(), grpc.server(ThreadPoolExecutor(2))
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(collector, server)
    collector.port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield collector
    finally:
        server.stop(None)
