import assert from "node:assert/strict";
import { Queue, QueueEvents, Worker } from "bullmq";
import { connect, fail, finish } from "./one-address.js";

// BullMQ insists on that setting. Nothing is retried all the same, since nothing reconnects.
const connection = connect({ maxRetriesPerRequest: null });
const queue = new Queue("jobs", { connection }).on("error", fail);
const events = new QueueEvents("jobs", { connection }).on("error", fail).on("stalled", fail);
const count = () => connection.incr("bullmq:rounds");
new Worker("jobs", count, { connection }).on("error", fail).on("failed", fail);
await events.waitUntilReady();

let rounds = 0;
while (!(await connection.exists("stop"))) {
  const job = await queue.add("count", {}, { attempts: 1 });
  assert.equal(await job.waitUntilFinished(events, 30_000), ++rounds);
}
assert.equal(await queue.getCompletedCount(), rounds);
finish(rounds);
