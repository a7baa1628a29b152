"""redis-py, Celery and RQ, against the server on SERVER_PORT."""

import operator
import subprocess
import sys
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import celery
import redis
import rq
from redis.exceptions import LockNotOwnedError

from tasks import URL, add, app, succeed_on_retry, total

PATIENCE_SECONDS = 60


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def together(work, clients=6):
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(work, range(clients)))


class ServerTest(unittest.TestCase):
    def setUp(self):
        self.r = redis.from_url(URL)
        self.addCleanup(self.r.close)
        self.r.flushall()

    def start_worker(self, *args):
        worker = subprocess.Popen([sys.executable, "-m", *args], stdout=subprocess.DEVNULL)
        self.addCleanup(worker.wait)
        self.addCleanup(worker.terminate)


class RedisPy(ServerTest):
    def test_lock_has_one_holder(self):
        def work(_):
            for _ in range(20):
                with self.r.lock("lock", timeout=60, sleep=0.002):
                    self.r.set("count", int(self.r.get("count") or 0) + 1)

        together(work)
        self.assertEqual(self.r.get("count"), b"120")

    def test_lock_is_extended_and_released_only_by_its_owner(self):
        lock = self.r.lock("lock", timeout=100)
        self.assertTrue(lock.acquire())
        self.assertFalse(self.r.lock("lock").acquire(blocking=False))
        lock.extend(100)
        self.assertGreater(self.r.ttl("lock"), 100)
        lock.reacquire()
        self.assertLessEqual(self.r.ttl("lock"), 100)
        self.r.set("lock", "another owner")
        self.assertRaises(LockNotOwnedError, lock.release)

    def test_transactions_across_slots(self):
        def transfer(pipe):
            a, b = map(int, pipe.mget("a", "b"))
            pipe.multi()
            pipe.mset({"a": a - 1, "b": b + 1})

        self.r.mset({"a": 100, "b": 0})
        together(lambda _: [self.r.transaction(transfer, "a", "b") for _ in range(10)])
        self.assertEqual(self.r.mget("a", "b"), [b"40", b"60"])

    def test_pubsub_in_both_protocols(self):
        for protocol in (2, 3):
            with redis.from_url(URL, protocol=protocol) as client, client.pubsub() as pubsub:
                pubsub.psubscribe(f"news{protocol}.*")
                self.assertEqual(pubsub.get_message(timeout=PATIENCE_SECONDS)["data"], 1)
                self.assertEqual(self.r.publish(f"news{protocol}.sport", "goal"), 1)
                self.assertEqual(pubsub.get_message(timeout=PATIENCE_SECONDS)["data"], b"goal")


class Celery(ServerTest):
    def test_worker(self):
        self.start_worker("celery", "--quiet", "-A", "tasks", "worker", "-c", "2", "-l", "error")
        outcome = lambda result: result.get(timeout=PATIENCE_SECONDS)
        self.assertEqual(outcome(add.delay(2, 3)), 5)
        self.assertEqual(outcome(add.apply_async((1, 1), countdown=0.2, priority=6)), 2)
        self.assertEqual(outcome((add.s(1, 2) | add.s(10)).delay()), 13)
        self.assertEqual(outcome(celery.chord(add.s(n, n) for n in range(20))(total.s())), 380)
        self.assertEqual(outcome(succeed_on_retry.delay()), 1)
        # Remote control goes out by PUBLISH, to a worker that has used PSUBSCRIBE.
        wait_until(lambda: app.control.ping(limit=1))


class Rq(ServerTest):
    def test_worker(self):
        queue = rq.Queue(connection=self.r)
        # With any server, it can take a minute to exit: it unsubscribes before it stops its listener.
        self.start_worker("rq.cli", "worker", "--url", URL, "--with-scheduler", "--quiet")
        first = queue.enqueue(operator.mul, 6, 7)
        dependent = queue.enqueue(operator.add, 1, 2, depends_on=first)
        delayed = queue.enqueue_in(timedelta(seconds=1), operator.neg, 5)
        jobs = [first, dependent, delayed]
        wait_until(lambda: all(job.is_finished for job in jobs))
        self.assertEqual([job.return_value() for job in jobs], [42, 3, -5])
        # A worker finds its own address in CLIENT LIST.
        [worker] = rq.Worker.all(connection=self.r)
        self.assertRegex(worker.ip_address, r"^127\.0\.0\.1:\d+$")
