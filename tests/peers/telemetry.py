"""Reads what the server exports with the libraries that others use, and prints it as JSON."""

import json
import sys
from pathlib import Path

from openapi_spec_validator import validate
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client import parser
from prometheus_client.openmetrics import parser as openmetrics


def attributes(pairs):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in pairs}


def spans(path):
    for resource in ExportTraceServiceRequest.FromString(path.read_bytes()).resource_spans:
        for span in (span for scope in resource.scope_spans for span in scope.spans):
            yield {
                "name": span.name,
                "trace": span.trace_id.hex(),
                "id": span.span_id.hex(),
                "parent": span.parent_span_id.hex(),
                "attributes": attributes([*resource.resource.attributes, *span.attributes]),
            }


def samples(reader, path):
    for family in reader.text_string_to_metric_families(path.read_text()):
        for sample in family.samples:
            yield {"name": sample.name, "type": family.type, "value": sample.value, **sample.labels}


what, path = sys.argv[1], Path(sys.argv[2])
if what == "openapi":
    print(json.dumps(validate(json.loads(path.read_text())) is None))
elif what == "spans":
    print(json.dumps(list(spans(path))))
else:
    print(json.dumps(list(samples(openmetrics if what == "openmetrics" else parser, path))))
