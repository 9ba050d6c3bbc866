// What a client remembers of the chain that its nodes serve, as in ledger/client/seen.py.

import { VerificationError, fault } from "./errors.js";

/**
 * Each answer names its chain by the hash of the genesis. A client without a genesis starts afresh
 * when a node that served its chain serves another, as after `ledger dev --reset`. Any other node
 * on another chain is passed over.
 */
export class SeenChain {
  genesisHash = null;
  /** The highest that any answer has shown. */
  height = 0;
  #verifier;

  constructor(verifier) {
    this.#verifier = verifier;
  }

  async observe(node, genesisHash) {
    if (!genesisHash) return; // a release before 0.3, or an answer of a proxy's own
    const pinned = (await this.#verifier?.chain())?.genesisHash;
    const before = node.genesisHash;
    if (before !== genesisHash) Object.assign(node, { genesisHash, height: 0 });
    this.genesisHash ??= pinned ?? genesisHash;
    if (this.genesisHash === genesisHash) return;
    const [theirs, ours] = [genesisHash, this.genesisHash].map((hash) => hash.slice(0, 12));
    const problem = `it is on another chain: its genesis is ${theirs}, not ${ours}`;
    if (pinned) throw new VerificationError(problem);
    if (before !== this.genesisHash) throw fault(problem);
    Object.assign(this, { genesisHash, height: 0 });
  }

  saw(node, height) {
    node.height = Math.max(node.height, height);
    this.height = Math.max(this.height, height);
  }
}
