// What the tabs of one site share: a stored recovery phrase, and the right to take a key's nonces.

import { builtIn, unsupported } from "./runtime.js";

const MAX_LOCK_WAIT_MS = 30_000;

/** A lock among tabs, which any number of sends in this tab hold together. */
export class TabLock {
  #name;
  #holders = 0;
  #granted;
  #unlock;

  constructor(name) {
    this.#name = name;
  }

  /** Outside a browser there are no tabs, and so there is no lock. */
  static named(name) {
    return globalThis.isSecureContext && globalThis.navigator?.locks ? new TabLock(name) : null;
  }

  /** If the lock cannot be had in time, this goes on without it: at worst a nonce is refused. */
  acquire() {
    if (this.#holders++ > 0) return this.#granted;
    const unlocked = new Promise((resolve) => (this.#unlock = resolve));
    return (this.#granted = new Promise((resolve) => {
      const options = { signal: AbortSignal.timeout(MAX_LOCK_WAIT_MS) };
      navigator.locks.request(this.#name, options, () => (resolve(), unlocked)).catch(resolve);
    }));
  }

  release() {
    if (--this.#holders === 0) this.#unlock();
  }
}

/**
 * The phrase that this site keeps under a name, or else `fresh`, once it is stored. Unlike
 * localStorage, IndexedDB has transactions, so tabs that race all get the first one's phrase.
 */
export function storedPhrase(name, fresh) {
  return new Promise((resolve, reject) => {
    const fail = ({ target }) => reject(unsupported(`cannot store a wallet: ${target.error}`));
    const opening = builtIn("indexedDB").open("ledger-client", 1);
    opening.onerror = fail;
    opening.onupgradeneeded = () => opening.result.createObjectStore("phrases");
    opening.onsuccess = () => {
      const transaction = opening.result.transaction("phrases", "readwrite", {
        durability: "strict",
      });
      const phrases = transaction.objectStore("phrases");
      const found = phrases.get(name);
      found.onsuccess = () => found.result ?? phrases.add(fresh, name);
      transaction.oncomplete = () => resolve(found.result ?? fresh);
      transaction.onabort = fail;
      opening.result.close(); // once the transaction has ended
    };
  });
}
