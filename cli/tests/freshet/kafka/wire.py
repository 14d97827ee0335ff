"""The fields of Kafka's protocol, in the versions before it became compact."""

import struct


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, count):
        self.at += count
        return self.data[self.at - count : self.at]

    def read(self, form):
        """The letters are those of `struct`, with `S` for a string and `B` for bytes."""
        values = [self.one(letter) for letter in form]
        return values if len(form) > 1 else values[0]

    def one(self, letter):
        if letter == "S":
            length = self.one("h")
            return None if length < 0 else self.take(length).decode()
        if letter == "B":
            return self.take(max(self.one("i"), 0))
        return struct.unpack(">" + letter, self.take(struct.calcsize(">" + letter)))[0]

    def each(self):
        return range(self.one("i"))

    def rest(self):
        return self.data[self.at :]


def pack(form, *values):
    def one(letter, value):
        if letter == "S":
            return pack("h", -1) if value is None else pack("h", len(value.encode())) + value.encode()
        if letter == "B":
            return pack("i", len(value)) + value
        return struct.pack(">" + letter, value)

    return b"".join(one(*pair) for pair in zip(form, values, strict=True))


def array(items):
    return pack("i", len(items)) + b"".join(items)


def receive(stream):
    """The next frame of a socket."""

    def exactly(count):
        data = b""
        while len(data) < count:
            if not (more := stream.recv(count - len(data))):
                raise ConnectionError
            data += more
        return data

    if not 0 < (length := Reader(exactly(4)).read("i")) < 1 << 26:
        raise ConnectionError
    return exactly(length)
