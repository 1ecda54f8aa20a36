// A BullMQ worker, its producer, or a plain ioredis writer. Each job adds one to `done:NAME`.
// Arguments: `work` or `produce`, `bullmq` or `ioredis`, then the Sentinels' ports.
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import Redis, { ReplyError } from "ioredis";

const [role, name, ...ports] = process.argv.slice(2);

// A lost connection is reported too, and the libraries mend that themselves.
function exitOnErrorReply(error) {
  console.error(error);
  if (error instanceof ReplyError) process.exit(1);
}

const connection = new Redis({
  name: "mymaster",
  sentinels: ports.map((port) => ({ host: "127.0.0.1", port: Number(port) })),
  username: "app",
  password: "app-secret",
  sentinelUsername: "app",
  sentinelPassword: "app-secret",
  maxRetriesPerRequest: null,
}).on("error", exitOnErrorReply);
const count = () => connection.incr(`done:${name}`);

if (role === "work") {
  new Worker("jobs", count, { connection, removeOnComplete: { count: 0 } }).on("error", exitOnErrorReply);
} else {
  const queue = name === "bullmq" && new Queue("jobs", { connection }).on("error", exitOnErrorReply);
  for (;;) {
    await (queue ? queue.add("count", {}) : count());
    await sleep(queue ? 20 : 2);
  }
}
