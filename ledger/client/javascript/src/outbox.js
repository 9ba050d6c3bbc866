// Sends signed messages so that each takes effect in order, and once.

import { concat } from "./bytes.js";
import { hashOf } from "./crypto.js";
import {
  FailedError, LedgerError, NotFoundError, OutcomeUnknownError, RefusedError, UnavailableError,
  VerificationError, fault,
} from "./errors.js";
import { requireSuccess } from "./submission.js";
import { TabLock } from "./tabs.js";
import { UNSEEN, Unreported } from "./unreported.js";

const [NONCE_USED, NONCE_AHEAD] = [12, 13];
/** Past these, a send first waits for those ahead to commit. They keep it to one small request. */
const [MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES] = [100, 2 ** 18];

export async function readNumber(client, path, address, options) {
  const { value, text, height } = await client.query(path, address, options);
  if (value === null || /^\d+$/.test(text)) return { number: BigInt(text ?? 0), height };
  throw new LedgerError(`this chain's application does not answer ${path} with a number`);
}

/** Runs asynchronous work one piece at a time, in the order in which it was given. */
export function serially() {
  let last = Promise.resolve();
  return (work) => {
    const done = last.then(work);
    last = done.catch(() => {});
    return done;
  };
}

/**
 * One key's transactions on one chain. One at a time, a sender takes the first nonce that is
 * neither used nor in flight, and submits behind copies of those in flight, which a node may lack.
 */
export class Outbox {
  #inFlight = new Map();
  #unreported = new Unreported();
  #height = 0;
  #locked = serially();
  #tabLock;

  constructor(address, genesisHash) {
    this.address = address;
    this.#tabLock = TabLock.named(`ledger-client ${genesisHash} ${address}`);
  }

  /** Other tabs cannot see what this one has in flight, so they wait until it has committed. */
  async send(client, message, sign, options) {
    if (!this.#tabLock) return this.#send(client, message, sign, options);
    await this.#tabLock.acquire();
    const sending = this.#send(client, message, sign, options);
    sending
      .then(({ status, hash }) => status === "accepted" && client.waitFor(hash))
      .catch(() => {})
      .then(() => this.#tabLock.release());
    return sending;
  }

  async #send(client, message, sign, { wait = "committed", again = false, signal }) {
    const unreported = this.#unreported.take(message);
    const earlier = again ? undefined : unreported;
    let entry = earlier;
    try {
      let receipt = await this.#locked(async () => {
        const { ahead, nonce } = await this.#survey(client, signal);
        if (earlier) return this.#resubmit(client, earlier, ahead, signal);
        const tx = await sign(nonce);
        entry = { nonce, tx, hash: await hashOf(tx) };
        return this.#submitNew(client, entry, ahead, signal);
      });
      if (wait !== "accepted" && receipt.status === "accepted") {
        receipt = await client.waitFor(entry.hash, { signal });
      }
      return requireSuccess(earlier ? { ...receipt, duplicate: true } : receipt);
    } catch (error) {
      const early = error instanceof FailedError && error.resultCode === NONCE_AHEAD;
      if (!entry || entry.withdrawn || (error instanceof RefusedError && !early)) throw error;
      this.#unreported.add(message, entry);
      const hashes = [entry.hash];
      if (error instanceof OutcomeUnknownError) throw Object.assign(error, { hashes });
      const isKnown = error instanceof LedgerError && !(error instanceof VerificationError);
      throw isKnown ? new OutcomeUnknownError(hashes, error.message) : error;
    }
  }

  /** The unbroken run in flight, and the nonce after it. */
  async #survey(client, signal) {
    const options = { minHeight: this.#height, signal };
    let { number: nonce, height } = await readNumber(client, "/nonce", this.address, options);
    this.#height = height;
    for (const used of this.#inFlight.keys()) if (used < nonce) this.#inFlight.delete(used);
    // A key's first transaction leaves its nonce unused if it cannot pay its fee.
    const first = this.#inFlight.get(0n);
    const receipt = first && (await receiptIfAny(client, first.hash, signal));
    if (receipt?.code && receipt.height <= height) this.#inFlight.delete(0n);
    const ahead = [];
    while (this.#inFlight.has(nonce)) ahead.push(this.#inFlight.get(nonce++));
    const txs = ahead.map(({ tx }) => tx);
    if (txs.length < MAX_IN_FLIGHT && concat(txs).length <= MAX_IN_FLIGHT_BYTES) {
      return { ahead, nonce };
    }
    await client.submitMany(txs, { signal }).catch((error) => {
      if (!(error instanceof OutcomeUnknownError)) throw error;
      throw new UnavailableError("earlier transactions have yet to commit, so this was not sent");
    });
    return { ahead: [], nonce };
  }

  async #submitNew(client, entry, ahead, signal) {
    this.#inFlight.set(entry.nonce, entry);
    try {
      return requireSuccess(await this.#submit(client, entry, ahead, signal));
    } catch (error) {
      const mayBeOut = [OutcomeUnknownError, VerificationError, FailedError];
      if (error instanceof LedgerError && !mayBeOut.some((kind) => error instanceof kind)) {
        entry.withdrawn = this.#inFlight.delete(entry.nonce);
      }
      throw error;
    }
  }

  /** It signs nothing new, so the nonce lets the message count once. */
  async #resubmit(client, entry, inFlight, signal) {
    const ahead = inFlight.filter(({ nonce }) => nonce < entry.nonce);
    const receipt = await this.#submit(client, entry, ahead, signal);
    if (receipt.status !== "refused") return receipt;
    if (receipt.code !== NONCE_USED) throw fault(`it was sent before, and now: ${receipt.log}`);
    const known = await receiptIfAny(client, entry.hash, signal);
    if (known?.status === "committed") return known;
    throw new RefusedError(
      `the earlier attempt, ${entry.hash}, has no receipt and its nonce is used: another ` +
        "transaction took its place, or its block was pruned. Sending this again makes a new one",
      NONCE_USED,
    );
  }

  async #submit(client, entry, ahead, signal) {
    const txs = [...ahead, entry].map(({ tx }) => tx);
    const receipts = await client.submitMany(txs, { wait: "accepted", signal });
    for (const [at, { nonce }] of ahead.entries()) {
      const { status, code } = receipts[at];
      // Or its nonce would hold up all later ones for ever.
      if (status === "refused" && code !== NONCE_USED) this.#inFlight.delete(nonce);
    }
    return receipts.at(-1);
  }
}

function receiptIfAny(client, hash, signal) {
  return client.receipt(hash, { signal, [UNSEEN]: true }).catch((error) => {
    if (!(error instanceof NotFoundError)) throw error;
  });
}
