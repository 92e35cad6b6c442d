"""The built-in sinks."""

from datalogd.plugins import BuiltInSink

csv = BuiltInSink("csv", "datalogd.sinks.csv", "CSV or TOA5 files")
http = BuiltInSink("http", "datalogd.sinks.http", "JSON posted to a URL")
influxdb = BuiltInSink("influxdb", "datalogd.sinks.influxdb", "InfluxDB")
jsonl = BuiltInSink("jsonl", "datalogd.sinks.jsonl", "files of JSON lines")
ldep = BuiltInSink("ldep", "datalogd.sinks.ldep", "a server for an LDEP client")
mqtt = BuiltInSink("mqtt", "datalogd.sinks.mqtt", "an MQTT broker")
nats = BuiltInSink("nats", "datalogd.sinks.nats", "NATS JetStream")
notify = BuiltInSink("notify", "datalogd.sinks.notify", "alerts by mail, chat or SMS")
postgres = BuiltInSink("postgres", "datalogd.sinks.postgres", "PostgreSQL tables")
sqlite = BuiltInSink("sqlite", "datalogd.sinks.sqlite", "SQLite tables")
