"""Our proto file against an independent rendering of Envoy's."""

import dataclasses
import subprocess
import sys
import typing
from pathlib import Path

from envoy_data_plane.envoy.service.ext_proc import v3
from google.protobuf.descriptor import FieldDescriptor

from semguard.extproc.stubs import ext_proc_pb2

ROOT = Path(__file__).parents[2]
TYPE_NAMES = {getattr(FieldDescriptor, name): name[5:].lower() for name in dir(FieldDescriptor) if name[:5] == "TYPE_"}
SAME_ON_THE_WIRE = {"HeaderValue.key": "string", "HeaderValue.value": "string", "HttpStatus.code": "enum"}


def compare(ours, theirs, seen):
    seen.add(ours.name)
    assert ours.name == theirs.__name__
    their_fields = {field.name: field.metadata["betterproto"] for field in dataclasses.fields(theirs)}
    hints = typing.get_type_hints(theirs)
    for field in ours.fields:
        name, reference = f"{ours.name}.{field.name}", their_fields[field.name]
        assert (field.number, field.is_repeated) == (reference.number, reference.repeated), name
        assert SAME_ON_THE_WIRE.get(name, TYPE_NAMES[field.type]) == reference.proto_type, name
        assert (field.containing_oneof and field.containing_oneof.name) == reference.group, name
        their_type = (typing.get_args(hints[field.name]) or [hints[field.name]])[0]
        if field.enum_type:
            assert all(their_type[value.name] == value.number for value in field.enum_type.values), name
        elif field.message_type and field.message_type.file is ours.file:
            compare(field.message_type, their_type, seen)


def test_every_field_has_envoys_name_number_and_type():
    seen = set()
    compare(ext_proc_pb2.ProcessingRequest.DESCRIPTOR, v3.ProcessingRequest, seen)
    compare(ext_proc_pb2.ProcessingResponse.DESCRIPTOR, v3.ProcessingResponse, seen)
    assert seen == set(ext_proc_pb2.DESCRIPTOR.message_types_by_name)


def test_generated_stubs_are_current(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/build_stubs.py", tmp_path], check=True)
    for name in ("ext_proc_pb2.py", "ext_proc_pb2.pyi"):
        path = Path("semguard/extproc/stubs", name)
        assert (tmp_path / path).read_text() == (ROOT / "server" / path).read_text(), "run `make stubs`"
