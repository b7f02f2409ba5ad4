"""A stage behind any controller that answers requests over MQTT."""
