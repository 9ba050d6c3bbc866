// Checks answers against certified headers. Each check takes what was asked, so that a sound proof
// of something else fails.

import { fileText, fromHex, toBytes, toHex } from "./bytes.js";
import { Committee, requireKnownProtocol } from "./committee.js";
import { hashOf, sha256 } from "./crypto.js";
import { LedgerError, TooOldError, VerificationError, insist } from "./errors.js";
import { canonicalJson } from "./json.js";
import { listRoot, provesLeaf, provesValue, resultLeaf, stateKey } from "./proofs.js";

const LATEST_GENESIS_VERSION = 3;

export class Verifier {
  #genesis;
  #canonical;
  #trustedId;
  #founders;
  /** By epoch. Empty until they are known to include the trusted one. */
  committees = [];

  constructor(file, trustedId) {
    this.#trustedId = trustedId;
    const text = fileText(file);
    try {
      this.#genesis = JSON.parse(text);
    } catch (error) {
      throw new LedgerError(`the genesis must be the file's contents, in JSON: ${error.message}`);
    }
    const { format, version, protocol, validators } = this.#genesis ?? {};
    const isGenesis = format === "ledger-genesis" && Number.isInteger(version) && version >= 1;
    if (isGenesis && version > LATEST_GENESIS_VERSION) {
      throw new TooOldError(`the genesis has version ${version}`);
    }
    if (!isGenesis || !Array.isArray(validators)) {
      throw new LedgerError("the genesis is not a ledger-genesis file");
    }
    requireKnownProtocol(protocol, "the chain");
    this.#canonical = canonicalJson(text);
  }

  async chain() {
    return { id: this.#genesis.chain_id, genesisHash: (await this.#found()).id };
  }

  /** State is taken only from the latest epoch that is known. */
  get lowestStateHeight() {
    return this.committees.length > 1 ? this.committees.at(-1).first_height : 0;
  }

  /** `askEpochs(number)` is what a node says. Only the proofs in it count. */
  async learn(askEpochs) {
    const all = this.committees.length ? [...this.committees] : [await this.#found()];
    for await (const { proof, protocol } of askEpochs(all.length)) {
      const reject = (error) => {
        if (error instanceof TooOldError || error.code === "unsupported") throw error;
        // A later protocol may write its proofs in a form that cannot be read here.
        requireKnownProtocol(protocol, `the node says that epoch ${all.length}`);
        throw new VerificationError(`epoch ${all.length}: ${error.message}`);
      };
      all.push(await all.at(-1).next(proof).catch(reject));
    }
    // Another call may have learned some meanwhile, and what is known is never replaced.
    const needed = this.committees.at(-1)?.id ?? this.#trustedId ?? all[0].id;
    if (all.some(({ id }) => id === needed)) this.committees = all;
    insist(this.committees.length, "its epochs do not include the one that this client trusts");
  }

  async learnEpochOf(header, askEpochs) {
    const founders = await this.#found();
    if (!this.committees.length && !this.#trustedId) this.committees = [founders];
    const latest = this.committees.at(-1);
    const isOther = header.validators_hash !== latest?.hash;
    if (!latest || (isOther && header.height >= latest.first_height)) await this.learn(askEpochs);
  }

  #committeeAt(height) {
    return this.committees.findLast((each) => !each.epoch || each.first_height <= height);
  }

  #found() {
    const found = async ({ t_s, t_a, delta_ms, protocol = 1, rules = [], validators: given }) => {
      const id = await hashOf(toBytes(this.#canonical));
      const validators = given.map(({ name, address, verify_key }, seat) => {
        return { seat, name, address, verify_key };
      });
      const start = { epoch: 0, id, first_height: 1, protocol, rules, app_version: 1 };
      const epoch = { ...start, t_s, t_a, delta_ms, validators, proof: null };
      return Committee.of(id, epoch, given.map((each) => fromHex(each.coin_key)));
    };
    return (this.#founders ??= found(this.#genesis).catch((error) => {
      if (error instanceof LedgerError) throw error;
      throw new LedgerError(`cannot use the genesis: ${error.message}`);
    }));
  }

  async checkHeader(header, height) {
    insist(header.height === height, `it gave header ${header.height} for height ${height}`);
    const committee = this.#committeeAt(height);
    const roots = [header.validators_hash, header.tx_root, header.results_root, header.app_hash];
    const block = [height, fromHex(header.manifest_hash), header.time_ms];
    const statement = ["header", ...block, ...roots.map(fromHex)];
    const signatures = header.signatures.map(({ signer, signature }) => [signer, signature]);
    insist(
      header.validators_hash === committee?.hash &&
        (await committee.hasSigned(statement, signatures, committee.headerQuorum)),
      `header ${height} is not certified by the validators of chain ${this.#genesis.chain_id}`,
    );
  }

  async checkChain(status) {
    const { id, genesisHash } = await this.chain();
    insist(
      status.chain_id === id && status.genesis_hash === genesisHash,
      `it is on chain ${status.chain_id} (genesis ${status.genesis_hash.slice(0, 12)}), ` +
        `not ${id} (genesis ${genesisHash.slice(0, 12)})`,
    );
  }

  async checkStatus(status, header) {
    await this.checkHeader(header, status.height);
    const committee = this.#committeeAt(status.height + 1);
    const { epoch, validators, t_s, t_a } = committee;
    const told = [status.epoch ?? 0, status.n, status.t_s, status.t_a];
    insist(
      [epoch, validators.length, t_s, t_a].every((each, at) => each === told[at]),
      `its thresholds are not those of epoch ${epoch}`,
    );
    // Releases before 0.3 do not report these.
    const agrees = (name) => !(name in status) || `${status[name]}` === `${committee[name]}`;
    insist(
      ["protocol", "rules", "app_version"].every(agrees),
      `its versions are not those of epoch ${epoch}`,
    );
    insist(
      isOfHeader(header, status.block_hash, status.app_hash, status.block_time),
      `its status differs from header ${header.height}`,
    );
  }

  /** Each of `values` is `[data, value, proof]`, for a query of `path`. */
  async checkValues(header, height, path, values) {
    insist(header && values.every(([, , proof]) => proof), "a value came with no proof");
    await this.checkHeader(header, height);
    const proves = ([data, value, proof]) =>
      provesValue(proof, header.app_hash, stateKey(path, data), value);
    insist(
      (await Promise.all(values.map(proves))).every(Boolean),
      `a value is not what the state held for this query at height ${height}`,
    );
  }

  async checkReceipt(receipt) {
    const { proof, hash, height, index } = receipt;
    insist(proof, "the receipt came with no proof");
    const { header, covers_log: coversLog } = proof;
    await this.checkHeader(header, height);
    insist(
      await provesLeaf(proof.tx_path, header.tx_root, fromHex(hash), index),
      `the transaction is not at position ${index} of block ${height}`,
    );
    const leaf = await resultLeaf(receipt, coversLog);
    insist(
      await provesLeaf(proof.result_path, header.results_root, leaf, index),
      `the receipt is not the result that block ${height} records`,
    );
    await this.#keepProved(receipt, header, coversLog);
  }

  /** The block must come whole, with its receipts. */
  async checkBlock(block, header) {
    const { height, receipts } = block;
    await this.checkHeader(header, height);
    const hashes = await Promise.all(block.txs.map((tx) => sha256(tx)));
    insist(
      isOfHeader(header, block.hash, block.app_hash, block.time) &&
        block.tx_count === hashes.length &&
        header.tx_root === (await listRoot(hashes)),
      `block ${height} differs from its header`,
    );
    const inPlace = (each, at) =>
      each.status === "committed" && each.height === height && each.index === at;
    insist(
      receipts.map((each) => each.hash).join() === hashes.map(toHex).join() &&
        receipts.every(inPlace),
      `the receipts are not those of block ${height}'s transactions`,
    );
    const matches = async (coversLog) => {
      const leaves = await Promise.all(receipts.map((each) => resultLeaf(each, coversLog)));
      return header.results_root === (await listRoot(leaves));
    };
    const coversLog = await matches(true);
    insist(
      coversLog || (await matches(false)),
      `the receipts are not the results that block ${height} records`,
    );
    await Promise.all(receipts.map((each) => this.#keepProved(each, header, coversLog)));
  }

  async #keepProved(receipt, header, coversLog) {
    insist(
      !receipt.tx || receipt.hash === (await hashOf(receipt.tx)),
      "the transaction's bytes do not have its hash",
    );
    receipt.time ??= new Date(header.time_ms).toISOString();
    insist(
      Date.parse(receipt.time) === header.time_ms,
      `the receipt's time is not that of block ${header.height}`,
    );
    const unproved = ["decoded", "replaced_by", "epoch_ended"];
    for (const name of [...unproved, ...(coversLog ? [] : ["log", "events"])]) delete receipt[name];
    if (header.height < this.lowestStateHeight) receipt.epoch_ended = true;
  }
}

function isOfHeader(header, hash, appHash, time) {
  const hashesAgree = hash === header.manifest_hash && appHash === header.app_hash;
  return hashesAgree && Date.parse(time) === header.time_ms;
}
