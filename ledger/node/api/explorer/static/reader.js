// Reads through the JavaScript client, and remembers the answers that are on the screen.

import { Client, LedgerError, UnavailableError } from "../ledger.js";

const TIMEOUT_MS = 20_000;

/** The URL is relative, so that the page also works under a proxy's prefix. */
export function connect() {
  // The page draws itself again in a moment, and meanwhile says why the node could not serve.
  return new Client(new URL(".", location), { timeoutMs: TIMEOUT_MS, retries: false });
}

/** The node did not answer, or something else answered in its place. */
export const isNoAnswer = (error) => error instanceof LedgerError && error.code === "no_answer";
export const noAnswer = () => new UnavailableError("the node does not answer", "no_answer");
/** An error with a cause to show, such as `pruned` or `not_found`. */
export const isExplained = (error) => error instanceof LedgerError && !isNoAnswer(error);

/** Resolve to null if the node's answer is the error `code`. */
export async function unless(code, request) {
  try {
    return await request;
  } catch (error) {
    if (isExplained(error) && error.code === code) return null;
    throw error;
  }
}

/** Run `request(signal)` with less patience than the client has. */
export async function within(timeoutMs, signal, request) {
  const timeout = AbortSignal.timeout(timeoutMs);
  try {
    return await request(AbortSignal.any([signal, timeout]));
  } catch (error) {
    throw error === timeout.reason ? noAnswer() : error;
  }
}

/**
 * The reads behind one drawing of a page. It reuses the answers that the drawing before it used,
 * and keeps only those that it uses itself, so memory is bounded by what is on the screen.
 */
export class Reader {
  answers = new Map();
  #underWay = new Map();
  #client;
  #node;
  #earlier;
  #signal;

  constructor(client, node, earlier, signal) {
    this.#client = client;
    this.#node = node;
    this.#earlier = earlier;
    this.#signal = signal;
  }

  /** Call a method of the client. `holds(answer, sameHeight)` says if an earlier answer is true. */
  get(method, args, options = {}, { holds = () => true, timeoutMs = TIMEOUT_MS } = {}) {
    const request = (signal) => this.#client[method](...args, { ...options, signal });
    return this.#remembered(JSON.stringify([method, args, options]), holds, timeoutMs, request);
  }

  /** For answers that any new block may change. */
  getCurrent(method, args, options) {
    return this.get(method, args, options, { holds: (_, sameHeight) => sameHeight });
  }

  /** The description of the API, which is no part of it, and so not the client's. */
  openApi() {
    const request = (signal) =>
      fetch("openapi.json", { signal })
        .then((response) => (response.ok ? response.json() : Promise.reject()))
        .catch(() => Promise.reject(noAnswer()));
    return this.#remembered("openapi", () => true, TIMEOUT_MS, request);
  }

  /** Each committee so far. `afresh` is for a block that is newer than the status. */
  epochs(afresh = false) {
    return this.get("epochs", [], {}, { holds: (all) => !afresh && all.length > this.#node.epoch });
  }

  /** Up to `count` blocks from `top` down, without their transactions. */
  async blocksDownFrom(top, count) {
    const length = Math.min(count, top - this.#node.first_height + 1);
    const reads = Array.from({ length }, (_, depth) =>
      unless("pruned", this.get("block", [top - depth], { limit: 0 })),
    );
    return (await Promise.all(reads)).filter(Boolean);
  }

  #remembered(key, holds, timeoutMs, request) {
    const read = async () => {
      const { height, lost } = this.#node;
      let kept = this.#earlier.get(key);
      if (!kept || !(lost || holds(kept.answer, kept.height === height))) {
        if (lost) throw noAnswer();
        kept = { answer: await within(timeoutMs, this.#signal, request), height };
      }
      this.answers.set(key, kept);
      return kept.answer;
    };
    if (!this.#underWay.has(key)) this.#underWay.set(key, read());
    return this.#underWay.get(key);
  }
}
