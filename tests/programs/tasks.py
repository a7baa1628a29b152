"""What the Celery and RQ workers run."""

import os

from celery import Celery

URL = f"redis://127.0.0.1:{os.environ['SERVER_PORT']}"

app = Celery("tasks", broker=f"{URL}/1", backend=f"{URL}/2")


@app.task
def add(x, y):
    return x + y


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True)
def succeed_on_retry(self):
    if self.request.retries == 0:
        raise self.retry(countdown=0)
    return self.request.retries
