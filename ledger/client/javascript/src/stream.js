// Follows the chain by server-sent events: each block once, in order, across reconnections.

import { textDecoder } from "./bytes.js";
import { LedgerError, UnavailableError, errorFrom, fault } from "./errors.js";
import { Attempt, RETRY_MS } from "./http.js";
import { parseJson } from "./json.js";
import { Nodes, mostTelling } from "./nodes.js";
import { sleep, throwIfAborted, unsupported } from "./runtime.js";

/** A node sends a heartbeat after 10 s of quiet, so this much silence means that it is gone. */
export const SILENCE_MS = 25_000;

export async function* followBlocks(clientNodes, reader, first, signal) {
  // With a current node of its own, so that the stream's moves do not reorder submissions.
  const nodes = new Nodes(clientNodes.all, clientNodes.timeoutMs);
  const problems = new Map();
  let [height, genesisHash] = [first, null];
  const requireSameChain = () => {
    if ((genesisHash ??= reader.chain.genesisHash) === reader.chain.genesisHash) return;
    const problem = "the node now serves another chain, so this stream of blocks cannot go on";
    throw new LedgerError(problem, "other_chain");
  };
  for (let giveUpAt = null; ; ) {
    throwIfAborted(signal);
    const attempt = new Attempt(nodes.all[0], SILENCE_MS, signal);
    try {
      const response = await attempt.open("/v1/events", { from: height });
      requireSameChain();
      for await (const { event, data } of serverSentEvents(attempt, response)) {
        requireSameChain();
        if (event === "error") throw errorFrom(parseJson(data).error);
        const block = event === "block" && (await nextBlock(attempt, reader, data, height));
        giveUpAt = null;
        problems.clear();
        if (block) height += 1;
        if (block) yield block;
        // An idle chain and a node that is cut off look alike, so listen to another.
        else if (nodes.all.length > 1) break;
      }
    } catch (error) {
      throwIfAborted(signal);
      problems.set(attempt.node, nodes.passOver(attempt.node, attempt.explain(error)));
      giveUpAt ??= nodes.deadline();
    } finally {
      attempt.close();
    }
    nodes.leave(attempt.node);
    if (problems.size < nodes.all.length) continue;
    const mayPass = [...problems.values()].some((each) => each instanceof UnavailableError);
    if (!mayPass || Date.now() >= giveUpAt) {
      const error = mostTelling(problems);
      throw Object.assign(error, { message: `${error.message}. Resume from height ${height}` });
    }
    await sleep(problems.get(attempt.node)?.retryMs ?? 5 * RETRY_MS, signal);
  }
}

async function nextBlock(attempt, reader, json, height) {
  const given = parseJson(json);
  if (given.height !== height) throw fault(`it gave block ${given.height} for height ${height}`);
  attempt.allow(SILENCE_MS);
  const block = await reader.checkedBlock(attempt, given);
  attempt.allow(Infinity);
  return block;
}

/**
 * Yields each event's fields, and no fields for a heartbeat, leaving out the one that opens every
 * stream. The attempt's timer runs only while this waits for the node.
 */
export async function* serverSentEvents(attempt, response) {
  if (!response.body?.getReader) throw unsupported("the fetch of this runtime cannot stream");
  const [chunks, decoder] = [response.body.getReader(), textDecoder()];
  for (let [unended, fields, isFirst] = ["", {}, true]; ; ) {
    attempt.allow(SILENCE_MS);
    const { value, done } = await chunks.read();
    attempt.allow(Infinity);
    if (done) throw fault("the event stream ended");
    const lines = decoder.decode(value, { stream: true }).split("\n");
    lines[0] = unended + lines[0];
    unended = lines.pop();
    for (const line of lines.map((each) => each.trimEnd())) {
      const colon = line.indexOf(":");
      if (colon > 0) fields[line.slice(0, colon)] = line.slice(colon + 1).trimStart();
      if (line) continue;
      if (fields.event || !isFirst) yield fields;
      [fields, isFirst] = [{}, false];
    }
  }
}
