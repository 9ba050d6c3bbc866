// Reads the node's HTTP API. Paths are relative, so the page also works under a proxy's prefix.

import { parseExactly } from "./json.js";

const DEFAULT_TIMEOUT_MS = 20_000;

/** The node did not answer, or something else answered in its place. */
export class ConnectionError extends Error {}

/** The node answered with an error. `code` is the API's, such as `pruned` or `not_found`. */
export class NodeError extends Error {
  constructor({ code, message, result_code: resultCode }) {
    super(message);
    Object.assign(this, { code, resultCode });
  }
}

/** Parameters that are null or undefined are left out, and an array repeats its name. */
export function withQuery(path, params = {}) {
  const pairs = Object.entries(params).flatMap(([name, value]) =>
    [value ?? []].flat().map((each) => [name, each]),
  );
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

export async function fetchJson(url, signal, timeoutMs = DEFAULT_TIMEOUT_MS) {
  let response, body;
  try {
    const either = AbortSignal.any([signal, AbortSignal.timeout(timeoutMs)]);
    response = await fetch(url, { signal: either, cache: "no-store" });
    body = parseExactly(await response.text());
  } catch (cause) {
    signal.throwIfAborted();
    throw new ConnectionError("the node does not answer", { cause });
  }
  if (response.ok) return body;
  if (body?.error?.message) throw new NodeError(body.error);
  throw new ConnectionError(`something other than the node answered ${response.status}`);
}

/** Resolve to null if the node's answer is the error `code`. */
export async function unless(code, request) {
  try {
    return await request;
  } catch (error) {
    if (error instanceof NodeError && error.code === code) return null;
    throw error;
  }
}

/**
 * The reads behind one drawing of a page. It reuses the answers that the drawing before it used,
 * and keeps only those that it uses itself, so memory is bounded by what is on the screen.
 */
export class Reader {
  answers = new Map();
  #node;
  #earlier;
  #signal;

  constructor(node, earlier, signal) {
    this.#node = node;
    this.#earlier = earlier;
    this.#signal = signal;
  }

  /** `holds(answer, sameHeight)` says whether an earlier answer is still true. */
  async get(path, params, { holds = () => true, timeoutMs } = {}) {
    const url = withQuery(path, params);
    const { height, lost } = this.#node;
    let kept = this.#earlier.get(url);
    if (!kept || !(lost || holds(kept.answer, kept.height === height))) {
      if (lost) throw new ConnectionError("the node does not answer");
      kept = { answer: await fetchJson(url, this.#signal, timeoutMs), height };
    }
    this.answers.set(url, kept);
    return kept.answer;
  }

  /** For answers that any new block may change. */
  getCurrent(path, params) {
    return this.get(path, params, { holds: (_, sameHeight) => sameHeight });
  }

  /** Up to `count` blocks from `top` down, without their transactions. */
  async blocksDownFrom(top, count) {
    const length = Math.min(count, top - this.#node.first_height + 1);
    const reads = Array.from({ length }, (_, depth) =>
      unless("pruned", this.get(`v1/blocks/${top - depth}`, { limit: 0 })),
    );
    return (await Promise.all(reads)).filter(Boolean);
  }
}
