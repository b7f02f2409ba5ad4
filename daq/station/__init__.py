"""The flow for each detector, and the commands that MQTT, web and CLI share."""
