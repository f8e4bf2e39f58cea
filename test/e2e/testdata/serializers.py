"""Writes orders with Confluent's serializers: serializers.py BROKERS REGISTRY_URL TOPIC_PREFIX prefix|both.

Each of the topics PREFIX.avro, PREFIX.protobuf and PREFIX.json gets order 1, and then order 2 under a later version of
its schema. With "both", order 2 has its schemas' IDs in headers, which needs a registry that gives GUIDs.
"""

import datetime
import decimal
import json
import sys

from confluent_kafka import KafkaException, Producer
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2

brokers, registry_url, prefix, ids = sys.argv[1:]
registry = SchemaRegistryClient({"url": registry_url})
producer = Producer({"bootstrap.servers": brokers})

ACCOUNT = 9007199254740993
AT = datetime.datetime(2026, 1, 5, 10, 0, 0, 123456, datetime.timezone.utc)
TOTAL = decimal.Decimal("12345678901234567890.10")


def confirm(error, _record):
    if error:
        raise KafkaException(error)


def serialize(form, key_serializer, key, value_serializer, value):
    topic, headers = f"{prefix}.{form}", []
    key = key_serializer(key, SerializationContext(topic, MessageField.KEY, headers))
    value = value_serializer(value, SerializationContext(topic, MessageField.VALUE, headers))
    return topic, key, value, headers


def write(topic, key, value, headers):
    producer.produce(topic, key=key, value=value, headers=headers, partition=0, on_delivery=confirm)


def avro(n, conf):
    address = {"type": "record", "name": "common.Address", "fields": [{"name": "city", "type": "string"}]}
    registry.register_schema("address", Schema(json.dumps(address), "AVRO"))
    fields = [
        {"name": "account", "type": "long"},
        {"name": "status", "type": {"type": "enum", "name": "Status", "symbols": ["NEW", "PAID"]}},
        {"name": "at", "type": ["null", {"type": "long", "logicalType": "timestamp-micros"}]},
        {"name": "total", "type": {"type": "bytes", "logicalType": "decimal", "precision": 22, "scale": 2}},
        {"name": "receipt", "type": "bytes"},
        {"name": "address", "type": "common.Address"},
        {"name": "note", "type": ["null", "string"], "default": None},
    ][: 5 + n]
    order = Schema(json.dumps({"type": "record", "name": "shop.Order", "fields": fields}), "AVRO", [SchemaReference("common.Address", "address", 1)])
    key = json.dumps({"type": "record", "name": "shop.Key", "fields": [{"name": "id", "type": "long"}]})
    value = {"account": ACCOUNT, "status": "PAID", "at": AT, "total": TOTAL, "receipt": b"\x00\xff", "address": {"city": "Zürich"}, "note": "new"}
    return serialize("avro", AvroSerializer(registry, key, conf=conf), {"id": n}, AvroSerializer(registry, order, conf=conf), value)


def protobuf(n, conf):
    pool = descriptor_pool.DescriptorPool()
    for module in timestamp_pb2, decimal_pb2:
        pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    note = 'field {name: "note" number: 7 type: TYPE_STRING}' if n == 2 else ""
    for text in (
        'name: "address.proto" package: "common" syntax: "proto3" message_type {name: "Address" field {name: "city" number: 1 type: TYPE_STRING}}',
        f"""name: "order.proto" package: "shop" syntax: "proto3"
        dependency: ["address.proto", "{timestamp_pb2.DESCRIPTOR.name}", "{decimal_pb2.DESCRIPTOR.name}"]
        enum_type {{name: "Status" value {{name: "NEW" number: 0}} value {{name: "PAID" number: 1}}}}
        message_type {{name: "Key" field {{name: "id" number: 1 type: TYPE_INT64}}}}
        message_type {{name: "Changes" nested_type {{name: "Unused"}} nested_type {{name: "Order"
            field {{name: "account" number: 1 type: TYPE_INT64}}
            field {{name: "status" number: 2 type: TYPE_ENUM type_name: ".shop.Status"}}
            field {{name: "at" number: 3 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp"}}
            field {{name: "total" number: 4 type: TYPE_MESSAGE type_name: ".confluent.type.Decimal"}}
            field {{name: "receipt" number: 5 type: TYPE_BYTES}}
            field {{name: "address" number: 6 type: TYPE_MESSAGE type_name: ".common.Address"}} {note}}}}}""",
    ):
        pool.AddSerializedFile(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString())
    Key, Order = (message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in ("shop.Key", "shop.Changes.Order"))
    total = {"value": int(TOTAL * 100).to_bytes(10, "big", signed=True), "scale": 2}
    value = Order(account=ACCOUNT, status="PAID", total=total, receipt=b"\x00\xff", address={"city": "Zürich"})
    value.at.FromDatetime(AT)
    if note:
        value.note = "new"
    return serialize("protobuf", ProtobufSerializer(Key, registry, conf=conf), Key(id=n), ProtobufSerializer(Order, registry, conf=conf), value)


def json_schema(n, conf):
    def schema(title, **properties):
        return json.dumps({"title": title, "type": "object", "additionalProperties": False, "properties": properties})

    value = {"account": ACCOUNT, "status": "PAID", "at": "2026-01-05T10:00:00.123456Z", "total": 19.5} | ({"note": "new"} if n == 2 else {})
    order = schema("Order", **{name: {} for name in value})
    return serialize("json", JSONSerializer(schema("Key", id={"type": "integer"}), registry, conf=conf), {"id": n}, JSONSerializer(order, registry, conf=conf), value)


for writer in avro, protobuf, json_schema:
    write(*writer(1, {}))
    second = writer(2, {})
    if ids == "both":
        # Not every registry gives the GUID when a schema is registered, so a new client looks it up.
        registry = SchemaRegistryClient({"url": registry_url})
        second = writer(2, {"auto.register.schemas": False, "schema.id.serializer": header_schema_id_serializer})
    write(*second)
sys.exit(producer.flush(30))
