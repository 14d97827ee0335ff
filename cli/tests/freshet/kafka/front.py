"""A proxy before the brokers. It adds TLS, SASL and the ledger, and makes the faults that a test asks for."""

import base64
import hashlib
import hmac
import os
import socket
import ssl
import threading
from collections import Counter

from ledger import Ledger
from wire import Reader, array, pack, receive

# Each request's key, and the one version that the proxy reads.
REQUESTS = {
    "Produce": (0, 7),
    "Fetch": (1, 11),
    "ListOffsets": (2, 3),
    "Metadata": (3, 4),
    "OffsetFetch": (9, 5),
    "FindCoordinator": (10, 2),
    "SaslHandshake": (17, 1),
    "ApiVersions": (18, 0),
    "InitProducerId": (22, 1),
    "AddPartitionsToTxn": (24, 1),
    "AddOffsetsToTxn": (25, 1),
    "EndTxn": (26, 1),
    "TxnOffsetCommit": (28, 2),
    "SaslAuthenticate": (36, 1),
}
NAMES = {key: name for name, (key, _) in REQUESTS.items()}


def login(mechanism, user, password):
    """The server's side of SASL. It is sent each message, and ends early on a wrong one."""
    first = yield
    if mechanism == "PLAIN":
        if first.split("\0")[1:] == [user, password]:
            yield "", True
        return
    digest, bare, salt = "sha" + mechanism[-3:], first.removeprefix("n,,"), os.urandom(16)
    name, nonce = (member[2:] for member in bare.split(","))
    challenge = f"r={nonce}{os.urandom(8).hex()},s={base64.b64encode(salt).decode()},i=4096"
    answer, proof = (yield challenge, False).split(",p=")
    salted = hashlib.pbkdf2_hmac(digest, password.encode(), salt, 4096)
    exchange, key = f"{bare},{challenge},{answer}".encode(), hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, key).digest(), exchange, digest)
    is_user = name.replace("=2C", ",").replace("=3D", "=") == user
    if is_user and base64.b64decode(proof) == bytes(a ^ b for a, b in zip(key, signature, strict=True)):
        own = hmac.digest(hmac.digest(salted, b"Server Key", digest), exchange, digest)
        yield "v=" + base64.b64encode(own).decode(), True


class Front:
    def __init__(self, ports):
        self.lock, self.ledger = threading.Lock(), Ledger()
        # A test sets these: [certificate, key], [mechanism, user, password], the requests that the brokers are
        # to lack, the partitions that a topic is to seem to have, and [request, how many to pass, act].
        # `damaged` is the first offset of a batch that is to arrive with a wrong byte.
        self.tls = self.sasl = self.partitions = self.damaged = None
        self.lacks, self.faults = [], []
        self.counts = Counter()
        self.ports = {}
        for port in ports:
            listener = socket.create_server(("127.0.0.1", 0))
            self.ports[port] = listener.getsockname()[1]
            threading.Thread(target=self.listen, args=(listener, port), daemon=True).start()

    def listen(self, listener, port):
        while True:
            threading.Thread(target=self.serve, args=(listener.accept()[0], port), daemon=True).start()

    def serve(self, client, port):
        try:
            if self.tls:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(*self.tls)
                client = context.wrap_socket(client, server_side=True)
            with socket.create_connection(("127.0.0.1", port)) as broker:
                session = Session(self, broker)
                while True:
                    client.sendall(pack("B", session.answer(receive(client))))
        except OSError:
            pass
        finally:
            client.close()

    def fault(self, name):
        with self.lock:
            self.counts[name] += 1
            if self.faults and self.faults[0][0] == name:
                self.faults[0][1] -= 1
                if self.faults[0][1] < 0:
                    return self.faults.pop(0)[2]
        return None


class Session:
    def __init__(self, front, broker):
        self.front, self.broker = front, broker
        self.login, self.is_known = None, front.sasl is None

    def answer(self, frame):
        request = Reader(frame)
        key, version, correlation, _ = request.read("hhiS")
        front, ledger, name, body = self.front, self.front.ledger, NAMES[key], request.rest()

        def ask(body, key=key, version=version):
            self.broker.sendall(pack("B", pack("hhiS", key, version, correlation, "front") + body))
            return receive(self.broker)[4:]

        fault = front.fault(name)
        if fault == "lose request" or not (self.is_known or name.startswith(("Api", "Sasl"))):
            raise ConnectionError
        if fault == "fence":
            # InvalidProducerEpoch, in the form of the answer to EndTxn.
            return pack("iih", correlation, 0, 47)
        own = {
            "ApiVersions": lambda *_: self.versions(version),
            "SaslHandshake": self.handshake,
            "SaslAuthenticate": self.authenticate,
            "Metadata": self.metadata,
            "FindCoordinator": self.coordinator,
            "Fetch": self.fetch,
        }
        recorded = {
            "InitProducerId": ledger.init_producer,
            "AddPartitionsToTxn": ledger.add_partitions,
            "Produce": ledger.produce,
            "TxnOffsetCommit": ledger.commit_offset,
            "EndTxn": ledger.end,
            "OffsetFetch": ledger.fetch_offset,
        }
        if name in recorded:
            with front.lock:
                answer = recorded[name](body, ask)
        else:
            answer = own[name](body, ask) if name in own else ask(body)
        if fault == "lose answer":
            raise ConnectionError
        return pack("i", correlation) + answer

    def versions(self, version):
        offered = [pack("hhh", key, 0, it) for name, (key, it) in REQUESTS.items() if name not in self.front.lacks]
        return pack("h", 35 if version else 0) + array(offered)

    def handshake(self, body, _):
        self.login = login(*self.front.sasl)
        next(self.login)
        return pack("hiS", 0 if Reader(body).read("S") == self.front.sasl[0] else 33, 1, self.front.sasl[0])

    def authenticate(self, body, _):
        try:
            message, self.is_known = self.login.send(Reader(body).read("B").decode())
        except StopIteration:
            return pack("hSBq", 58, "refused", b"", 0)
        return pack("hSBq", 0, None, message.encode(), 0)

    def metadata(self, body, ask):
        answer, brokers, topics = Reader(ask(body)), [], []
        throttle = answer.read("i")
        for node, host, port, rack in (answer.read("iSiS") for _ in answer.each()):
            brokers.append(pack("iSiS", node, host, self.front.ports[port], rack))
        cluster = answer.read("Si")
        for topic in (answer.read("hS?") for _ in answer.each()):
            partitions = []
            for partition in (answer.read("hii") for _ in answer.each()):
                replicas = [array([answer.take(4) for _ in answer.each()]) for _ in range(2)]
                partitions.append(pack("hii", *partition) + b"".join(replicas))
            topics.append(pack("hS?", *topic) + array(partitions[: self.front.partitions]))
        return pack("i", throttle) + array(brokers) + pack("Si", *cluster) + array(topics)

    def coordinator(self, body, ask):
        *start, port = Reader(ask(body)).read("ihSiSi")
        return pack("ihSiSi", *start, self.front.ports.get(port, port))

    def fetch(self, body, ask):
        answer, topics = Reader(ask(body)), []
        start = answer.take(10)
        ledger, damaged = self.front.ledger, self.front.damaged
        with self.front.lock:
            for topic in (answer.read("S") for _ in answer.each()):
                partitions = [ledger.committed(topic, answer.read("i"), answer, damaged) for _ in answer.each()]
                topics.append(pack("S", topic) + array(partitions))
        return start + array(topics)
