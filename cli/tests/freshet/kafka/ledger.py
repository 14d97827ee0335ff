"""The part of transactions that librdkafka's mock lacks.

It writes the markers. It does not shut out a former producer, hide what is open or aborted, or store an offset.
"""

from collections import defaultdict

from wire import Reader, array, pack


class Transaction:
    def __init__(self, producer):
        self.producer = producer
        self.enrolled = set()
        # The first offset of its first batch and of its last, in each partition.
        self.written = {}
        self.offsets = {}


class Ledger:
    """Each method takes a request's body, and a function that asks the broker."""

    def __init__(self):
        self.open = {}
        self.aborted = defaultdict(list)
        self.offsets = {}

    def of(self, name, producer):
        if self.open[name].producer != producer:
            raise ConnectionError("fenced")
        return self.open[name]

    def init_producer(self, body, ask):
        name = Reader(body).read("S")
        if name in self.open and self.open[name].enrolled:
            abort = pack("Sqh?", name, *self.open[name].producer, False)
            self.end(abort, lambda body: ask(body, key=26, version=1))
        answer = ask(body)
        _, code, *producer = Reader(answer).read("ihqh")
        if code == 0:
            self.open[name] = Transaction(producer)
        return answer

    def add_partitions(self, body, ask):
        request = Reader(body)
        transaction = self.of(request.read("S"), request.read("qh"))
        for topic in (request.read("S") for _ in request.each()):
            transaction.enrolled.update((topic, request.read("i")) for _ in request.each())
        return ask(body)

    def produce(self, body, ask):
        request = Reader(body)
        name, _, _, _, _, _, _, batch = request.read("ShiiSiiB")
        if name is None:
            return ask(body)
        transaction = self.of(name, Reader(batch[43:]).read("qh"))
        answer = Reader(ask(body))
        for topic in (answer.read("S") for _ in answer.each()):
            for partition, code, offset, _, _ in (answer.read("ihqqq") for _ in answer.each()):
                assert (topic, partition) in transaction.enrolled
                if code == 0:
                    first, _ = transaction.written.get((topic, partition), (offset, offset))
                    transaction.written[topic, partition] = first, offset
        return answer.data

    def commit_offset(self, body, ask):
        name, group, producer, epoch, _, topic, _, partition, offset, _, metadata = Reader(body).read("SSqhiSiiqiS")
        self.of(name, [producer, epoch]).offsets[group, topic, partition] = offset, metadata
        return ask(body)

    def end(self, body, ask):
        request = Reader(body)
        name = request.read("S")
        transaction, answer = self.of(name, request.read("qh")), ask(body)
        if Reader(answer).read("ih")[1] == 0:
            if request.read("?"):
                self.offsets.update(transaction.offsets)
            else:
                for place, offsets in transaction.written.items():
                    self.aborted[place].append((transaction.producer[0], *offsets))
            self.open[name] = Transaction(transaction.producer)
        return answer

    def fetch_offset(self, body, _):
        group, _, topic, _, partition = Reader(body).read("SiSii")
        offset, metadata = self.offsets.get((group, topic, partition), (-1, ""))
        return pack("iiSiiqiShh", 0, 1, topic, 1, partition, offset, -1, metadata, 0, 0)

    def committed(self, topic, partition, answer, damaged):
        """A partition of a fetch, without the open transactions and with the list of the aborted."""
        code, high, stable, start = answer.read("hqqq")
        for _ in answer.each():
            answer.read("qq")
        replica, batches = answer.read("i"), Reader(answer.read("B"))
        begun = [it.written[topic, partition][0] for it in self.open.values() if (topic, partition) in it.written]
        stable, kept = min([stable, *begun]), []
        while batches.rest() and (batch := batches.read("qB"))[0] < stable:
            kept.append(batch)
        aborted = [
            pack("qq", producer, first)
            for producer, first, last in self.aborted[topic, partition]
            if kept and kept[0][0] <= last
        ]
        records = b"".join(pack("qB", first, rest[:-1] + b"!" if first == damaged else rest) for first, rest in kept)
        return pack("ihqqq", partition, code, high, stable, start) + array(aborted) + pack("iB", replica, records)
