"""Lets a test move the event loop's clock."""

import asyncio


class ManualClock:
    def __init__(self, monkeypatch):
        self.now_s = 0.0
        monkeypatch.setattr(asyncio.get_running_loop(), "time", lambda: self.now_s)

    async def read_after(self, seconds, driver):
        self.now_s += seconds
        return await driver.read()
