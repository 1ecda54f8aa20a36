import assert from "node:assert/strict";
import { on } from "node:events";
import { connect, finish } from "./one-address.js";

const client = connect({ maxRetriesPerRequest: 0 });
const subscriber = connect({ maxRetriesPerRequest: 0, autoResubscribe: false });
const messages = on(subscriber, "message");
await subscriber.subscribe("ioredis");
const sha = await client.script("LOAD", "return redis.call('INCRBY', KEYS[1], 1)");

let rounds = 0;
while (!(await client.exists("stop"))) {
  rounds++;
  assert.equal(await client.evalsha(sha, 1, "ioredis:rounds"), rounds);
  const results = await client.multi().incr("ioredis:again").publish("ioredis", rounds).exec();
  assert.deepEqual(results, [[null, rounds], [null, 1]]);
  const pages = await client.scanStream({ match: "scanned:*", count: 50 }).toArray();
  assert.equal(new Set(pages.flat()).size, 500);
  assert.deepEqual((await messages.next()).value, ["ioredis", String(rounds)]);
}
finish(rounds);
