"""Increments `counter` for ever, on whichever server the sentinels at the given ports name."""

import sys
import time

import redis

sentinels = [("127.0.0.1", int(port)) for port in sys.argv[1:]]
master = redis.Sentinel(sentinels, socket_timeout=0.5).master_for("m")
while True:
    try:
        master.incr("counter")
    except (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError):
        pass
    time.sleep(0.01)
