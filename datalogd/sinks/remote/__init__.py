"""What the sinks for MQTT, NATS and InfluxDB are made of."""
