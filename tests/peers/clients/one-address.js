// Each script's argument is the port. An error or a closed connection ends the script.
import Redis from "ioredis";

const options = { host: "127.0.0.1", port: Number(process.argv[2]), retryStrategy: null };

export function fail(cause) {
  console.error(cause ?? "the connection was closed");
  process.exit(1);
}

export function connect(more) {
  return new Redis({ ...options, ...more }).on("error", fail).on("close", fail);
}

export function finish(rounds) {
  process.stdout.write(`${rounds}\n`, () => process.exit(0));
}
