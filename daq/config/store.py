"""The `[store]` table: how long data is kept, and how finely."""

from pydantic import Field

from daq.driver import Options

_CENTURY_DAYS = 36_525


class StoreConfig(Options):
    detail_days: float = Field(2.0, ge=0, le=_CENTURY_DAYS)
    """Keep a spectrum a minute, and every reading, for this long."""
    hourly_days: float = Field(400.0, ge=0, le=_CENTURY_DAYS)
    """Keep a spectrum an hour and a reading a minute for this long; then a spectrum a day and a
    reading an hour, for good."""
    results_days: float = Field(1.0, ge=0, le=_CENTURY_DAYS)
    """Keep the messages that the broker has received for this long."""
    outbox_days: float = Field(30.0, gt=0, le=_CENTURY_DAYS)
    """Keep the messages that the broker has not received for this much running time."""
    thin_above_gb: float = Field(10.0, gt=0, le=1e6)
    """Above this size, thin sooner than the above. Undelivered messages are exempt."""
