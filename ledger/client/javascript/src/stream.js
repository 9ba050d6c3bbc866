// Follows the chain by server-sent events.

import { fault } from "./errors.js";

/** A node sends a heartbeat after 10 s of quiet, so this much silence means that it is gone. */
export const SILENCE_MS = 25_000;

/** Each event's fields, and none for a heartbeat. The attempt's timer runs only while it waits. */
export async function* serverSentEvents(attempt, response) {
  const chunks = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let [unended, fields] = ["", {}]; ; ) {
    attempt.allow(SILENCE_MS);
    const { value, done } = await chunks.read();
    attempt.allow(Infinity);
    if (done) throw fault("the event stream ended");
    const lines = value.split("\n");
    lines[0] = unended + lines[0];
    unended = lines.pop();
    for (const line of lines.map((each) => each.trimEnd())) {
      const colon = line.indexOf(":");
      if (colon > 0) fields[line.slice(0, colon)] = line.slice(colon + 1).trimStart();
      if (line) continue;
      yield fields;
      fields = {};
    }
  }
}
