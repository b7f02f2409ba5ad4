"""What `mca-daq emulate` and the contract suite need of an emulator."""

from typing import Protocol, Self

from daq.spectrum import Counts


class Emulation(Protocol):
    """A device that is served while this context is open."""

    spoil_share: float
    """The chance that any one message from the device is lost or damaged."""
    silent: bool
    """While set, the device neither hears nor speaks."""

    @property
    def address(self) -> str: ...

    @property
    def harm(self) -> list[str]:
        """Each request so far that changed a setting or wrote flash."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...

    def truth(self) -> Counts:
        """What a faultless host would have summed by now."""

    def freeze(self) -> None:
        """Stop the detector's time. The device still answers."""

    def thaw(self) -> None: ...

    def unplug(self) -> None:
        """Pull the data cable. The device runs on, and comes back at the same address."""

    def plug(self) -> None: ...

    def power_cycle(self) -> None: ...
