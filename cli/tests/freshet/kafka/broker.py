"""A Kafka cluster on loopback, and librdkafka as an independent client of it.

The cluster is tansu if that is on the PATH, and otherwise, or with `--mock`, librdkafka's mock of three brokers.
Each line of input is `[method, {arguments}]`, and gets a line with the result. It ends with its input.
"""

import ctypes
import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

from confluent_kafka import (
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic
from front import Front

PATIENCE = 60


class Mock:
    def __init__(self):
        maps = Path("/proc/self/maps").read_text().split()
        self.library = ctypes.CDLL(next(word for word in maps if "/librdkafka" in word))
        self.library.rd_kafka_new.restype = self.library.rd_kafka_conf_new.restype = ctypes.c_void_p
        self.library.rd_kafka_mock_cluster_new.restype = ctypes.c_void_p
        self.library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
        settings = ctypes.c_void_p(self.library.rd_kafka_conf_new())
        self.library.rd_kafka_conf_set(settings, b"log_level", b"0", None, 0)
        client = ctypes.c_void_p(self.library.rd_kafka_new(0, settings, None, 0))
        self.cluster = ctypes.c_void_p(self.library.rd_kafka_mock_cluster_new(client, 3))
        self.brokers = self.call("cluster_bootstraps").decode()

    def call(self, function, *arguments):
        arguments = [it.encode() if isinstance(it, str) else ctypes.c_int64(it) for it in arguments]
        return getattr(self.library, "rd_kafka_mock_" + function)(self.cluster, *arguments)

    def create(self, topic, partitions):
        assert self.call("topic_create", topic, partitions, 3) == 0

    def close(self):
        self.call("cluster_destroy")


class Tansu:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = free.getsockname()
        self.brokers = f"127.0.0.1:{address[1]}"
        url = "tcp://" + self.brokers
        command = ["tansu", "broker", "--silent", "--storage-engine", "memory://tansu/"]
        command += ["--listener-url", url, "--advertised-listener-url", url]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(address) == 0:
                    break
            assert self.process.poll() is None
            time.sleep(0.02)

    def create(self, topic, partitions):
        admin = AdminClient({"bootstrap.servers": self.brokers, "log_level": 0})
        admin.create_topics([NewTopic(topic, partitions, 1)])[topic].result(PATIENCE)

    def close(self):
        self.process.kill()
        self.process.wait()


class Broker:
    def __init__(self, is_mock):
        self.cluster = Mock() if is_mock or not shutil.which("tansu") else Tansu()
        self.proxy, self.producers = None, {}
        self.settings = {"bootstrap.servers": self.cluster.brokers, "log_level": 0}

    def address(self):
        return self.settings["bootstrap.servers"]

    def create(self, topic, partitions):
        self.cluster.create(topic, partitions)

    def mock(self, call):
        assert self.cluster.call(*call) == 0

    def front(self, **attributes):
        """Has every client go through the proxy from now on, and sets attributes of that."""
        self.proxy = self.proxy or Front(int(it.split(":")[1]) for it in self.cluster.brokers.split(","))
        if isinstance(self.cluster, Tansu):
            self.proxy.lacks = ["EndTxn"]
        vars(self.proxy).update(attributes)
        self.settings["bootstrap.servers"] = ",".join(f"127.0.0.1:{port}" for port in self.proxy.ports.values())
        if tls := self.proxy.tls:
            self.settings |= {"security.protocol": "ssl", "ssl.ca.location": tls[0]}
        if sasl := self.proxy.sasl:
            self.settings["security.protocol"] = "sasl_ssl" if tls else "sasl_plaintext"
            self.settings |= zip(["sasl.mechanism", "sasl.username", "sasl.password"], sasl, strict=True)

    def faults_left(self):
        return len(self.proxy.faults)

    def count(self, request):
        return self.proxy.counts[request]

    def produce(self, topic, messages, compression="none", transaction=None):
        """A message is [partition, key, value]. With no partition, it goes where Java's client would put it."""
        settings = {"partitioner": "murmur2_random", "compression.type": compression, "linger.ms": 1000}
        if transaction:
            producer = self.producers[transaction] = Producer(
                self.settings | settings | {"transactional.id": transaction}
            )
            producer.init_transactions(PATIENCE)
            producer.begin_transaction()
        else:
            producer = Producer(self.settings | settings)
        producer.list_topics(topic, PATIENCE)
        errors = []
        for partition, key, value in messages:
            place = -1 if partition is None else partition
            producer.produce(topic, value, key, place, on_delivery=lambda error, _: errors.append(error))
        assert producer.flush(PATIENCE) == 0 and not any(errors), errors

    def end(self, transaction, commits):
        producer = self.producers.pop(transaction)
        (producer.commit_transaction if commits else producer.abort_transaction)(PATIENCE)

    def consume(self, topic):
        """The committed messages, in the order of their partitions and then of their offsets."""
        settings = {"group.id": "test", "enable.auto.commit": False, "enable.partition.eof": True}
        consumer = Consumer(self.settings | settings | {"isolation.level": "read_committed", "fetch.wait.max.ms": 10})
        unread, messages = set(consumer.list_topics(topic, PATIENCE).topics[topic].partitions), []
        consumer.assign([TopicPartition(topic, partition, 0) for partition in unread])
        while unread:
            message = consumer.poll(PATIENCE)
            if not message.error():
                texts = [None if it is None else it.decode() for it in (message.key(), message.value())]
                messages.append([message.partition(), *texts])
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(message.partition())
            else:
                raise KafkaException(message.error())
        consumer.close()
        return sorted(messages, key=lambda message: message[0])


if __name__ == "__main__":
    broker = Broker("--mock" in sys.argv)
    try:
        for method, arguments in map(json.loads, sys.stdin):
            print(json.dumps(getattr(broker, method)(**arguments)), flush=True)
    finally:
        broker.cluster.close()
