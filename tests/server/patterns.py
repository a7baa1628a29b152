"""Runs the code of docs/patterns.md. Its arguments are that page and the ports of five servers."""

import re
import sys
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

PATIENCE_SECONDS = 30
CLIENTS = 6

page, *ports = sys.argv[1:]
patterns = ModuleType("patterns")
for example in re.findall(r"^```python\n(.*?)^```", Path(page).read_text(), re.M | re.S):
    exec(example, patterns.__dict__)


def connect(port):
    once = Retry(NoBackoff(), 0)
    return redis.Redis("127.0.0.1", int(port), socket_timeout=PATIENCE_SECONDS, retry=once)


def together(work):
    with ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(work, range(CLIENTS)))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return outcome


r = connect(ports[0])


def add_one_unsafely():
    r.set("total", int(r.get("total") or 0) + 1)


class Patterns(unittest.TestCase):
    def setUp(self):
        r.flushall()

    def test_a_lock_has_one_holder(self):
        def work(_):
            for _ in range(10):
                with patterns.locked(r, "lock"):
                    add_one_unsafely()

        together(work)
        self.assertEqual(int(r.get("total")), 10 * CLIENTS)
        self.assertEqual(r.exists("lock"), 0)

    def test_a_lock_is_renewed_and_its_loss_is_noticed(self):
        with patterns.locked(r, "lock", lease_ms=1500) as lost:
            first_deadline = r.pexpiretime("lock")
            wait_until(lambda: r.pexpiretime("lock") > first_deadline)
            self.assertFalse(lost.is_set())
            r.set("lock", "successor")
            self.assertTrue(lost.wait(PATIENCE_SECONDS))
        self.assertEqual((r.get("lock"), r.ttl("lock")), (b"successor", -1))

    def test_a_late_release_spares_the_next_holder(self):
        late = patterns.acquire(r, "lock", 10)
        current = wait_until(lambda: patterns.acquire(r, "lock", 60_000))
        self.assertFalse(patterns.release(r, "lock", late))
        self.assertEqual(r.execute_command("DELIFEQ", "lock", current), 1)

    def test_redlock_needs_three_of_five(self):
        servers = [connect(port) for port in ports]

        def work(_):
            for _ in range(3):
                token, _ = wait_until(lambda: patterns.redlock_acquire(servers, "lock", 60_000))
                add_one_unsafely()
                patterns.redlock_release(servers, "lock", token)

        together(work)
        for server in servers[3:]:
            server.shutdown(nosave=True)
        together(work)
        self.assertEqual(int(r.get("total")), 6 * CLIENTS)
        servers[2].shutdown(nosave=True)
        self.assertIsNone(patterns.redlock_acquire(servers, "lock", 60_000))
        self.assertEqual(r.exists("lock"), 0)

    def test_misses_do_not_reach_the_database(self):
        loads = []
        patterns.register(r, "deleted")
        for item_id in ["deleted"] * 5 + [f"invented{n}" for n in range(50)]:
            self.assertIsNone(patterns.cached(r, item_id, loads.append))
        self.assertEqual(loads, ["deleted"])
        self.assertLessEqual(r.ttl("item:deleted"), 72)

    def test_a_hot_key_is_loaded_once_for_each_expiry(self):
        loads = []

        def load(item_id):
            # Every client has missed before the first one stores anything.
            wait_until(lambda: r.info("stats")["keyspace_misses"] > CLIENTS)
            loads.append(item_id)
            return b"value"

        patterns.register(r, "hot")
        for expiries in (1, 2):
            r.config_resetstat()
            values = together(lambda _: patterns.cached(r, "hot", load))
            self.assertEqual((values, len(loads)), ([b"value"] * CLIENTS, expiries))
            r.pexpire("item:hot", 1)
            wait_until(lambda: not r.exists("item:hot"))

    def test_keys_loaded_together_expire_apart(self):
        for item_id in range(50):
            patterns.register(r, item_id)
            patterns.cached(r, item_id, lambda _: b"value", ttl=10_000)
        ttls = [r.ttl(f"item:{item_id}") for item_id in range(50)]
        self.assertTrue(7900 < min(ttls) and max(ttls) <= 12_000, ttls)
        self.assertGreater(max(ttls) - min(ttls), 2000)

    def test_each_job_goes_to_one_worker(self):
        jobs, done = [b"%d" % n for n in range(60)], []
        for job in jobs:
            patterns.enqueue(r, "queue", job)

        def work(worker):
            patterns.create_queue(r, "queue")
            while patterns.work_once(r, "queue", worker, done.append, wait_ms=10):
                pass

        together(work)
        self.assertCountEqual(done, jobs)
        self.assertEqual(r.xlen("queue"), 0)

    def test_a_crashed_worker_s_job_is_taken_over(self):
        done = []
        patterns.create_queue(r, "queue")
        patterns.enqueue(r, "queue", b"job")
        with self.assertRaises(ZeroDivisionError):
            patterns.work_once(r, "queue", "first", lambda _: 1 / 0)
        self.assertFalse(patterns.work_once(r, "queue", "second", done.append, wait_ms=10))
        wait_until(lambda: patterns.work_once(r, "queue", "second", done.append, 5, 10))
        self.assertEqual((done, r.xpending("queue", "workers")["pending"]), ([b"job"], 0))

    def test_a_delayed_job_moves_once_and_never_early(self):
        seconds, micros = r.time()
        due_ms = seconds * 1000 + micros // 1000 + 100
        patterns.schedule(r, "queue", b"next year", 365 * 86_400_000)
        for _ in range(20):
            patterns.schedule(r, "queue", b"soon", 100)

        def all_have_moved():
            patterns.promote_due(r, "queue")
            return r.zcard("queue:delayed") == 1

        together(lambda _: wait_until(all_have_moved))
        entries = r.xrange("queue")
        self.assertEqual([fields for _, fields in entries], [{b"job": b"soon"}] * 20)
        self.assertGreaterEqual(int(entries[0][0].split(b"-")[0]), due_ms)


unittest.main(argv=sys.argv[:1])
