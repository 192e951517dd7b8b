"""The gRPC adapter: the only code that knows Envoy's messages."""
