// Transactions whose senders were told that the outcome is unknown. Sending the same message
// finishes such a transaction, until a lookup has shown the program that it succeeded.

const MAX_UNREPORTED = 1000;
/** An option for the wallet's own lookups, whose answers the program never sees. */
export const UNSEEN = Symbol("unseen");

/** By hash, across all wallets, since any client may be used for the lookup. */
const awaitingLookup = new Map();

/** One outbox's, by message. The oldest are forgotten. */
export class Unreported {
  #entries = new Map();

  add(message, entry) {
    this.take(message);
    this.#entries.set(message, entry);
    awaitingLookup.set(entry.hash, () => this.take(message));
    if (this.#entries.size > MAX_UNREPORTED) this.take(this.#entries.keys().next().value);
  }

  take(message) {
    const entry = this.#entries.get(message);
    this.#entries.delete(message);
    awaitingLookup.delete(entry?.hash);
    return entry;
  }
}

export function noteLookup(receipt) {
  if (receipt.status === "committed" && !receipt.code) awaitingLookup.get(receipt.hash)?.();
  return receipt;
}
