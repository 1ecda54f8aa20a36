import Redis from "ioredis";
import { name, sentinels, workThroughFailover } from "./group.js";

const client = new Redis({ name, sentinels }).on("error", console.error);
await workThroughFailover(
  (number) => client.sadd("written", number),
  () => client.wait(2, 0),
);
await client.quit();
