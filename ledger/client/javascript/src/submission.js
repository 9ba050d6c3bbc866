// Hands transactions to a node, and follows them to their receipts.

import { toBase64 } from "./bytes.js";
import {
  FailedError, LedgerError, NotFoundError, OutcomeUnknownError, RefusedError, UnavailableError,
  VerificationError, fault,
} from "./errors.js";
import { RETRY_MS } from "./http.js";
import { sleep } from "./runtime.js";

/** What a proxy that nobody has configured lets through: 60 s, and 1 MiB with room for base64. */
const [MAX_WAIT_MS, MAX_ENCODED_TX_BYTES] = [50_000, 780_000];

/**
 * Sees transactions through to a receipt. Until a node may have them, an error means that nothing
 * happened. From then on the only errors are an unknown outcome and a failed verification.
 */
export class Submission {
  #inDoubt = false;
  #lastWord = "";

  constructor(nodes, reader, hashes, wait, signal) {
    requireWait(wait);
    Object.assign(this, { nodes, reader, hashes, wait, signal, deadline: nodes.deadline() });
    this.settled = hashes.map(() => null);
  }

  async send(txs) {
    await this.#persist((attempt) => this.#handOver(attempt, txs));
    return this.follow();
  }

  async follow() {
    this.#inDoubt = true;
    if (this.settled.includes(null)) await this.#persist((attempt) => this.#poll(attempt));
    return this.settled;
  }

  async #persist(request) {
    for (; ; await sleep(RETRY_MS, this.signal)) {
      try {
        return await this.nodes.ask(request, this.signal, this.deadline);
      } catch (error) {
        const isOurs = error instanceof LedgerError && !(error instanceof VerificationError);
        if (!this.#inDoubt || !isOurs) throw error;
        const mayPass = error instanceof UnavailableError || error instanceof NotFoundError;
        if (!mayPass || Date.now() + RETRY_MS >= this.deadline) {
          throw new OutcomeUnknownError(this.hashes, (mayPass && this.#lastWord) || error.message);
        }
      }
    }
  }

  async #handOver(attempt, txs) {
    const sentBefore = this.#inDoubt;
    this.#inDoubt = true;
    const results = await this.#post(attempt, txs).catch((error) => {
      const { code, unsent } = attempt.explain(error);
      if (unsent || (code !== "no_answer" && code !== "internal")) this.#inDoubt = sentBefore;
      throw error;
    });
    if (results.length !== txs.length) throw fault("it gave too few or too many receipts");
    for (const [at, hash] of this.hashes.entries()) {
      if (this.settled[at]) continue;
      const receipt = await this.reader.checkedReceipt(attempt, results[at], hash);
      if (sentBefore) delete receipt.duplicate; // most likely of our own first attempt
      // A refusal here says nothing about a copy that another node took.
      this.#record(at, receipt, !sentBefore);
    }
    if (results.some((each) => each.status === "pending")) throw fault(this.#lastWord);
  }

  async #post(attempt, txs) {
    const waitMs = Math.min(Math.max(0.9 * (attempt.endsAt - Date.now()), 1), MAX_WAIT_MS);
    const params = { wait: this.wait, timeout: (waitMs / 1000).toFixed(3) };
    if (txs.length > 1 || txs[0].length <= MAX_ENCODED_TX_BYTES) {
      const batch = JSON.stringify({ txs: txs.map(toBase64) });
      return (await attempt.fetch("/v1/txs/batch", params, batch)).results;
    }
    // This route's timeout does not tell whether it was accepted, so the rest is polled for.
    const receipt = await attempt.fetch("/v1/txs", { ...params, wait: "accepted" }, txs[0]).catch(
      (error) => {
        if (!(error instanceof RefusedError)) throw error;
        const { resultCode: code, message: log } = error;
        return { hash: this.hashes[0], status: "refused", code, log };
      },
    );
    return [receipt];
  }

  async #poll(attempt) {
    for (const [at, hash] of this.hashes.entries()) {
      for (let pauseMs = 10; !this.settled[at]; pauseMs = Math.min(1.5 * pauseMs, 500)) {
        try {
          this.#record(at, await this.reader.receipt(attempt, hash), false);
        } catch (error) {
          if (!(error instanceof NotFoundError)) throw error;
          this.#lastWord ||= "no node has a receipt";
        }
        if (!this.settled[at]) await sleep(pauseMs, attempt.signal);
      }
    }
  }

  #record(at, receipt, trustRefusal) {
    if (receipt.status === "refused" && !trustRefusal) {
      this.#lastWord = `one node may have taken it, but another refused: ${receipt.log}`;
    } else if (receipt.status === "pending") {
      this.#lastWord = "too few validators have stored the transaction so far";
    } else if (receipt.status === "accepted" && this.wait === "committed") {
      this.#lastWord = "the transaction is accepted, but not yet in a block";
    } else {
      this.settled[at] = receipt;
    }
  }
}

export function requireWait(wait) {
  if (wait === "accepted" || wait === "committed") return;
  throw new LedgerError(`wait is "accepted" or "committed", not "${wait}"`);
}

export function requireSuccess(receipt) {
  const { status, code, log } = receipt;
  if (status === "left_out") throw new RefusedError("the application left the transaction out");
  if (status === "refused") throw new RefusedError(`the transaction was refused: ${log}`, code);
  if (code) throw new FailedError(receipt);
  return receipt;
}
