import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import Redis from "ioredis";
import { name, sentinels, workThroughFailover } from "./group.js";

const connection = new Redis({ name, sentinels, maxRetriesPerRequest: null }).on("error", console.error);
const queue = new Queue("jobs", { connection }).on("error", console.error);
// A job that the kill interrupts is found stalled and runs again.
const options = { connection, lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 10 };
new Worker("jobs", (job) => connection.sadd("written", job.data.number), options).on("error", console.error);

await workThroughFailover(
  (number) => queue.add("record", { number }, { jobId: `job-${number}` }),
  () => connection.wait(2, 0),
);
while ((await queue.getCompletedCount()) < 200) await sleep(50);
process.exit(0);
