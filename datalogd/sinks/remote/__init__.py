"""The parts of the MQTT, NATS and InfluxDB sinks: options, names and connections."""
