"""The framing of RadiaCode messages. Their content is the `radiacode` library's business."""

import struct

USB_ID = (0x0483, 0xF123)
CHANNELS = 1024
COUNT_WRAP = 1 << 32
LENGTH = struct.Struct("<I")
HEADER_SIZE = 4
READ_REGISTERS = 0x082A
TEMPERATURE_REGISTER = 0x8024

_LONGEST_MESSAGE = 32_768


def frame(message: bytes) -> bytes:
    return LENGTH.pack(len(message)) + message


class ReplyDecoder:
    """Waits for the reply that repeats a request's header, past junk and late replies to others."""

    def __init__(self, request: bytes) -> None:
        self._header = request[LENGTH.size : LENGTH.size + HEADER_SIZE]
        self.buffer = bytearray()

    def feed(self, data: bytes) -> bytes | None:
        """The reply from its header on, once it is whole."""
        buffer = self.buffer
        buffer += data
        while (at := buffer.find(self._header, LENGTH.size)) >= 0:
            del buffer[: at - LENGTH.size]
            if HEADER_SIZE <= (length := LENGTH.unpack_from(buffer)[0]) <= _LONGEST_MESSAGE:
                reply = bytes(buffer[LENGTH.size : LENGTH.size + length])
                return reply if len(reply) == length else None
            del buffer[:1]
        del buffer[: -(LENGTH.size + HEADER_SIZE)]
        return None
