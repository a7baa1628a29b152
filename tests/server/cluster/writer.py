"""Writes through redis-py's cluster client until FOLDER/stop exists, and then checks the data.

usage: writer.py PORT FOLDER all|confirmed

With `all`, no command may fail, and every increment must be there exactly once. With `confirmed`,
commands may fail, and every key that WAIT confirmed must be there. FOLDER/progress grows by a byte
for each write.
"""

import collections
import pathlib
import sys
import time

import redis

port, folder, mode = int(sys.argv[1]), pathlib.Path(sys.argv[2]), sys.argv[3]
cluster = redis.RedisCluster("127.0.0.1", port, socket_timeout=20)
progress = open(folder / "progress", "wb", buffering=0)
expected = collections.Counter()
attempts = 0


def write_confirmed(key):
    try:
        node = cluster.get_node_from_key(key)
        cluster.set(key, 1)
        return cluster.wait(1, 50, target_nodes=node) == 1
    except (redis.RedisError, redis.exceptions.RedisClusterException):
        return False


while not (folder / "stop").exists():
    attempts += 1
    key = f"key{attempts % 500 if mode == 'all' else attempts}"
    if cluster.incr(key) if mode == "all" else write_confirmed(key):
        expected[key] += 1
        progress.write(b".")
    time.sleep(0.002)

wrong = [key for key, count in expected.items() if int(cluster.get(key) or 0) != count]
sys.exit(f"lost or repeated: {wrong}" if wrong else 0)
