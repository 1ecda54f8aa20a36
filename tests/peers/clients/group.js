// Each script's arguments: the primary's process ID, then the Sentinels' ports.
import { setTimeout as sleep } from "node:timers/promises";

const [primaryPid, ...ports] = process.argv.slice(2).map(Number);

export const name = "mymaster";
export const sentinels = ports.map((port) => ({ host: "127.0.0.1", port }));

// Does 200 pieces of work, and kills the primary once the replicas have the first half.
export async function workThroughFailover(work, waitForReplicas) {
  for (let number = 0; number < 200; number++) {
    if (number === 100) {
      await waitForReplicas();
      process.kill(primaryPid, "SIGKILL");
    }
    await retry(() => work(number));
  }
}

async function retry(attempt) {
  const deadline = Date.now() + 60_000;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(50);
    }
  }
}
