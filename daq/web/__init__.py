"""HTTP: the dashboard, its API, the metrics and the webhook."""
