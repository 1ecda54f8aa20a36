import { createSentinel } from "redis";
import { name, sentinels, workThroughFailover } from "./group.js";

const client = createSentinel({ name, sentinelRootNodes: sentinels }).on("error", console.error);
await client.connect();
await workThroughFailover(
  (number) => client.sAdd("written", String(number)),
  () => client.wait(2, 0),
);
await client.close();
