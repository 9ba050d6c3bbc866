// Failing over between the nodes of a chain.

import {
  NotFoundError, PrunedError, TooOldError, UnavailableError, VerificationError,
} from "./errors.js";
import { Attempt } from "./http.js";
import { sleep, throwIfAborted } from "./runtime.js";

/** It stays with one node until that fails, since a node keeps the order of what it is sent. */
export class Nodes {
  constructor(all, timeoutMs, retries) {
    Object.assign(this, { all: [...all], timeoutMs, retries });
  }

  deadline() {
    return Date.now() + this.timeoutMs;
  }

  leave(node) {
    if (this.all[0] === node) this.all.push(this.all.shift());
  }

  /** The first answer that holds up. Each node gets an equal share of the timeout. */
  async ask(request, signal, deadline = this.deadline()) {
    const problems = new Map();
    for (let queue = [...this.all]; ; ) {
      for (const node of queue) {
        throwIfAborted(signal);
        const shareMs = Math.min(this.timeoutMs / this.all.length, deadline - Date.now());
        const attempt = new Attempt(node, shareMs, signal);
        try {
          return await request(attempt);
        } catch (error) {
          throwIfAborted(signal);
          problems.set(node, this.passOver(node, attempt.explain(error)));
        } finally {
          attempt.close();
        }
      }
      queue = queue.filter((node) => problems.get(node).retryMs);
      const pauseMs = Math.max(...queue.map((node) => problems.get(node).retryMs));
      const missing = [...problems.values()].some((each) => each instanceof NotFoundError);
      if (!this.retries || !queue.length || missing || Date.now() + pauseMs >= deadline) {
        throw mostTelling(problems);
      }
      await sleep(pauseMs, signal);
    }
  }

  /** Throws the error unless another node may do better. */
  passOver(node, error) {
    if (error instanceof UnavailableError || error instanceof VerificationError) this.leave(node);
    else if (!(error instanceof NotFoundError || error instanceof PrunedError)) throw error;
    return error;
  }
}

export function mostTelling(problems) {
  const named = [...problems].map(([node, error]) => ({ url: node.url, error }));
  const first = (kind) => named.find(({ error }) => error instanceof kind);
  if (first(TooOldError)) return first(TooOldError).error;
  const lie = first(VerificationError);
  if (lie) return new VerificationError(`${lie.url} failed verification: ${lie.error.message}`);
  const answered = named.length === 1 && named[0].error.code !== "no_answer" && named[0];
  const plain = first(PrunedError) ?? first(NotFoundError) ?? answered;
  if (plain) return plain.error;
  const reasons = named.map(({ url, error }) => `${url}: ${error.message}`).join("; ");
  return new UnavailableError(reasons, named.at(-1).error.code);
}
