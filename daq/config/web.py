"""The `[web]`, `[webhook]` and `[home_assistant]` tables."""

from daq.driver import Options


class WebConfig(Options):
    host: str = "127.0.0.1"
    port: int = 8080


class WebhookConfig(Options):
    url: str


class HomeAssistantConfig(Options):
    enabled: bool = True
