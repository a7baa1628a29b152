// ioredis and BullMQ, against the server on SERVER_PORT.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { FlowProducer, Queue, QueueEvents, Worker } from 'bullmq';
import { Redis } from 'ioredis';

const connection = { host: '127.0.0.1', port: Number(process.env.SERVER_PORT) };
assert.ok(connection.port, 'SERVER_PORT is not set');

function connect(t) {
  const client = new Redis(connection);
  t.after(() => client.disconnect());
  return client;
}

async function open(t, part) {
  t.after(() => part.close());
  await part.waitUntilReady();
  return part;
}

// From the first event, so that a job which ends at once is not missed.
const eventsOf = (t, queue) => open(t, new QueueEvents(queue, { connection, lastEventId: '0' }));

test('ioredis: pipelines, transactions and scripts across slots', async (t) => {
  const redis = connect(t);
  await redis.flushall();
  const replies = await redis.pipeline().set('a', 1).incr('a').hset('b', { f: 'v' }).exec();
  assert.deepEqual(replies, [[null, 'OK'], [null, 2], [null, 1]]);
  const atomic = await redis.multi().rename('a', 'c').hgetall('b').exec();
  assert.deepEqual(atomic, [[null, 'OK'], [null, { f: 'v' }]]);
  redis.defineCommand('duplicateKey', {
    numberOfKeys: 1,
    lua: "return redis.call('copy', KEYS[1], ARGV[1])",
  });
  assert.equal(await redis.duplicateKey('c', 'd'), 1);
  const keys = await redis.scanStream().toArray();
  assert.deepEqual(keys.flat().sort(), ['b', 'c', 'd']);
});

test('ioredis: a subscriber comes back after it is killed', async (t) => {
  const [redis, subscriber] = [connect(t), connect(t)];
  await subscriber.subscribe('news');
  assert.equal(await redis.client('KILL', 'TYPE', 'pubsub'), 1);
  await once(subscriber, 'ready');
  await subscriber.ping();
  const message = once(subscriber, 'message');
  assert.equal(await redis.publish('news', 'hello'), 1);
  assert.deepEqual(await message, ['news', 'hello']);
});

test('BullMQ: competing workers run each job once', async (t) => {
  const queue = await open(t, new Queue('many', { connection }));
  const events = await eventsOf(t, 'many');
  const runs = [];
  for (let n = 0; n < 3; n++) {
    const run = async (job) => runs.push(job.data);
    await open(t, new Worker('many', run, { connection, concurrency: 4 }));
  }
  const numbers = Array.from({ length: 100 }, (_, n) => n + 1);
  const jobs = await queue.addBulk(
    numbers.map((n) => ({ name: 'count', data: n, opts: { priority: n % 3 } })),
  );
  events.setMaxListeners(0);
  queue.setMaxListeners(0);
  await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(runs.sort((a, b) => a - b), numbers);
  assert.equal(await queue.getCompletedCount(), 100);
  assert.equal(await queue.getWorkersCount(), 3);
});

test('BullMQ: delayed jobs and retries', async (t) => {
  const queue = await open(t, new Queue('later', { connection }));
  const events = await eventsOf(t, 'later');
  const run = async (job) => {
    if (job.name === 'flaky' && job.attemptsMade < 2) throw new Error('not yet');
    return Date.now() - job.timestamp;
  };
  await open(t, new Worker('later', run, { connection }));
  await queue.add('next week', {}, { delay: 7 * 86_400_000 });
  const soon = await queue.add('soon', {}, { delay: 300 });
  const flaky = await queue.add('flaky', {}, { attempts: 3, backoff: 100 });
  assert.ok((await soon.waitUntilFinished(events)) >= 300);
  assert.ok((await flaky.waitUntilFinished(events)) >= 200);
  const counts = await queue.getJobCounts('completed', 'delayed', 'failed');
  assert.deepEqual(counts, { completed: 2, delayed: 1, failed: 0 });
});

test('BullMQ: a flow over two queues', async (t) => {
  const flows = await open(t, new FlowProducer({ connection }));
  const events = await eventsOf(t, 'sums');
  const sum = async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b);
  await open(t, new Worker('sums', sum, { connection }));
  await open(t, new Worker('squares', async (job) => job.data ** 2, { connection }));
  const square = (data) => ({ name: 'square', queueName: 'squares', data });
  const inner = { name: 'inner', queueName: 'sums', children: [3, 4].map(square) };
  const flow = await flows.add({ name: 'outer', queueName: 'sums', children: [inner, square(5)] });
  assert.equal(await flow.job.waitUntilFinished(events), 50);
});
