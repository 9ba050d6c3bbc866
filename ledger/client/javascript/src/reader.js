// Reads from one node: verified if there is a genesis, and never older than the last read.

import { fromBase64, textOrNull, toHex } from "./bytes.js";
import { SeenChain } from "./chain.js";
import { NotFoundError, VerificationError, fault, insist } from "./errors.js";
import { RETRY_MS } from "./http.js";
import { sleep } from "./runtime.js";

const SLOW_READ_MS = 500;

export function withBytes(object, ...names) {
  for (const name of names) {
    if ((object[name] ?? null) !== null) object[name] = fromBase64(object[name]);
  }
  return object;
}

function readHeader(header) {
  for (const each of header.signatures) withBytes(each, "signature");
  return header;
}

function readProof(proof) {
  if (proof) readHeader(withBytes(proof, "path", "tx_path", "result_path").header);
}

function readReceipt(receipt) {
  readProof(receipt.proof);
  return withBytes(receipt, "tx", "data");
}

function readValue(answer) {
  answer.value ??= null;
  return Object.assign(answer, { text: textOrNull(withBytes(answer, "value").value) });
}

function readItem(item) {
  const { key } = withBytes(readValue(item), "key", "proof");
  return Object.assign(item, { keyText: textOrNull(key) });
}

async function* epochsFrom(attempt, first) {
  for (let next = first; ; ) {
    const page = await attempt.fetch("/v1/epochs", { from: next }).catch((error) => {
      if (!(error instanceof NotFoundError)) throw error;
      return { epochs: [] }; // a release that knows only the genesis
    });
    yield* page.epochs.map((each) => withBytes(each, "proof"));
    next += page.epochs.length;
    if (!page.epochs.length || next > page.latest) return;
  }
}

const copyOfEpoch = ({ proof, ...rest }) => ({
  ...JSON.parse(JSON.stringify(rest)),
  proof: proof && proof.slice(),
});

const isBefore = (a, b) => (a.height === b.height ? a.index < b.index : a.height < b.height);

export class Reader {
  constructor(verifier) {
    this.verifier = verifier;
    this.chain = new SeenChain(verifier);
  }

  async status(attempt) {
    const status = await attempt.fetch("/v1/status");
    this.#expect(Number.isInteger(status.height), "its status has no height");
    if (!this.verifier) return status;
    await this.verifier.checkChain(status);
    const header = await this.#header(attempt, status.height);
    if (status.epoch >= this.verifier.committees.length) await this.epochs(attempt);
    await this.verifier.checkStatus(status, header);
    return status;
  }

  async epochs(attempt) {
    await this.verifier?.learn((first) => epochsFrom(attempt, first));
    const proved = this.verifier?.committees.map((each) => copyOfEpoch(each.described));
    if (proved) return proved;
    const all = [];
    for await (const epoch of epochsFrom(attempt, 0)) all.push(epoch);
    return all;
  }

  async header(attempt, height) {
    await this.#requireCurrent(attempt);
    const header = await this.#header(attempt, height);
    await this.verifier?.checkHeader(header, height);
    return header;
  }

  async query(attempt, path, data, options) {
    return this.#state(attempt, "/v1/query", { path, data }, options, (answer) => {
      readProof(readValue(answer).proof);
      return [answer.proof?.header, [[data, answer.value, answer.proof?.path]]];
    });
  }

  async scan(attempt, path, prefix, after, options) {
    const { reverse = false, limit = 100 } = options;
    const params = { path, prefix, after, reverse, limit };
    return this.#state(attempt, "/v1/scan", params, options, (page) => {
      const items = withBytes(page, "next").items.map(readItem);
      const keys = items.map(({ key }) => toHex(key));
      const run = after.length ? [toHex(after), ...keys] : keys;
      this.#expect(
        run.every((key, at) => !at || (reverse ? key < run[at - 1] : key > run[at - 1])) &&
          keys.every((key, at) => key && key.startsWith(toHex(prefix)) && items[at].value) &&
          keys.length <= limit &&
          (!page.next || toHex(page.next) === keys.at(-1)),
        "the keys are repeated, out of order or not those asked for",
      );
      page.cursor = page.next ? toHex(page.next) : null;
      const values = items.map(({ key, value, proof }) => [key, value, proof]);
      return [page.header && readHeader(page.header), values];
    });
  }

  /** `read` turns the answer's base64 into bytes, and gives its header and the values to prove. */
  async #state(attempt, route, params, { minHeight = 0, verify = true }, read) {
    const verifier = verify ? this.verifier : null;
    for (;;) {
      const asked = { ...params, prove: verifier && true };
      const epochStart = verifier?.lowestStateHeight;
      const ask = (floor) => attempt.fetch(route, { ...asked, min_height: floor });
      const answer = await this.#current(attempt, ask, Number(minHeight), epochStart);
      const [header, values] = read(answer);
      if (verifier) await this.#learnEpochOf(attempt, header);
      await verifier?.checkValues(header, answer.height, params.path, values);
      if (answer.height < verifier?.lowestStateHeight) continue; // its epoch has ended meanwhile
      // A verifying client takes no height on trust.
      if (verifier === this.verifier) this.chain.saw(attempt.node, answer.height);
      return answer;
    }
  }

  async simulate(attempt, tx) {
    const ask = (floor) => attempt.fetch("/v1/txs/simulate", { min_height: floor }, tx);
    return withBytes(await this.#current(attempt, ask, 0), "data");
  }

  /** Asks for no lower a height than the caller's, the latest epoch's, or any seen before. */
  async #current(attempt, ask, minHeight, epochStart = 0) {
    const floor = Math.max(minHeight, epochStart, this.chain.height);
    const asking = ask(floor);
    const answer = await Promise.race([asking, this.#noticeNewChain(attempt).then(() => asking)]);
    this.#expect(answer.height >= floor, `the answer is from before height ${floor}`);
    return answer;
  }

  /** Fails a slow read if the node now serves another chain, where its height may never come. */
  async #noticeNewChain(attempt) {
    const { genesisHash } = this.chain;
    try {
      await sleep(SLOW_READ_MS, attempt.signal);
      await attempt.fetch("/v1/status");
    } catch (error) {
      if (error instanceof VerificationError) throw error;
    }
    if (!genesisHash || genesisHash === (attempt.node.genesisHash ?? genesisHash)) return;
    throw Object.assign(fault("it now serves another chain"), { retryMs: RETRY_MS });
  }

  async block(attempt, which, { offset = 0, limit, body } = {}) {
    await this.#requireCurrent(attempt);
    const seen = this.chain.height;
    const part = this.verifier ? {} : { offset, limit }; // only a whole block can be checked
    const given = await attempt.fetch(`/v1/blocks/${which}`, { receipts: true, body, ...part });
    const known = Math.min(seen, this.chain.height); // which falls if the chain was replaced
    const isAsked = { [given.height]: true, [given.hash]: true, latest: given.height >= known };
    this.#expect(isAsked[which] === true, `it gave block ${given.height} for ${which}`);
    const block = await this.checkedBlock(attempt, given);
    if (!this.verifier) return block;
    const wanted = (list) => list.slice(Number(offset)).slice(0, Number(limit ?? Infinity));
    return { ...block, txs: wanted(block.txs), receipts: wanted(block.receipts) };
  }

  async checkedBlock(attempt, given) {
    const [txs, receipts] = [given.txs.map(fromBase64), given.receipts.map(readReceipt)];
    const block = { ...given, txs, receipts };
    await this.verifier?.checkBlock(block, await this.#header(attempt, block.height));
    this.chain.saw(attempt.node, block.height);
    return block;
  }

  async receipt(attempt, hash, body) {
    await this.#requireCurrent(attempt);
    const params = { prove: this.verifier && true, body };
    return this.checkedReceipt(attempt, await attempt.fetch(`/v1/txs/${hash}`, params), hash);
  }

  async checkedReceipt(attempt, given, hash) {
    this.#expect(given.hash === hash, "it gave the receipt of another transaction");
    let receipt = readReceipt(given);
    if (receipt.status !== "committed") return this.#uncommitted(receipt);
    this.#expect([receipt.height, receipt.code].every(Number.isInteger), "it is incomplete");
    if (this.verifier) {
      receipt = await this.#proved(attempt, receipt).catch((error) => {
        insist(!(error instanceof NotFoundError), `it cannot prove its receipt: ${error.message}`);
        throw error;
      });
    }
    this.chain.saw(attempt.node, receipt.height);
    return receipt;
  }

  async search(attempt, tags, { after, descending = false, limit = 20 }) {
    await this.#requireCurrent(attempt);
    const start = after && `${after.height}:${after.index}`;
    const order = descending ? "desc" : "asc";
    const params = { event: tags, after: start, order, limit, body: true };
    const { results } = await attempt.fetch("/v1/txs", params);
    const follows = (each, last) => (descending ? isBefore(each, last) : isBefore(last, each));
    const isNext = (each, at, all) => !(at || after) || follows(each, all[at - 1] ?? after);
    this.#expect(
      results.every(isNext) && results.every((each) => each.status === "committed" && each.tx),
      "the search results are repeated, out of order or incomplete",
    );
    const receipts = [];
    for (const each of results) receipts.push(await this.checkedReceipt(attempt, each, each.hash));
    const matches = ({ type, attributes }) =>
      attributes.some(([key, value]) => tags.includes(`${type}.${key}=${value}`));
    this.#expect(
      !this.verifier || !tags.length || receipts.every((each) => each.events?.some(matches)),
      "a search result has no certified event that matches",
    );
    return receipts;
  }

  #uncommitted(receipt) {
    const { hash, status, code, log, duplicate } = receipt;
    const known = ["pending", "accepted", "refused", "left_out", "rewritten"].includes(status);
    this.#expect(known, `the receipt has the status ${status}`);
    if (!this.verifier) return receipt;
    insist(status !== "rewritten", "a rewritten transaction has no proof");
    return JSON.parse(JSON.stringify({ hash, status, code, log, duplicate }));
  }

  async #proved(attempt, receipt) {
    const { hash, height, index, code } = receipt;
    const located = receipt.proof
      ? receipt
      : readReceipt(await attempt.fetch(`/v1/txs/${hash}`, { prove: true }));
    if (located.height === height && located.index === index) {
      await this.#learnEpochOf(attempt, located.proof?.header);
      await this.verifier.checkReceipt(Object.assign(receipt, { proof: located.proof }));
      return receipt;
    }
    // The same bytes can be in the chain twice, and a lookup proves only one of the places.
    const block = await this.block(attempt, height);
    const proved = block.receipts.find((each) => each.index === index);
    insist(
      proved?.hash === hash && proved.code === code,
      `the receipt is not at position ${index} of block ${height}`,
    );
    return { ...proved, tx: block.txs[index], ...(receipt.duplicate && { duplicate: true }) };
  }

  async #header(attempt, height) {
    const header = readHeader(await attempt.fetch(`/v1/headers/${Number(height)}`));
    await this.#learnEpochOf(attempt, header);
    return header;
  }

  async #learnEpochOf(attempt, header) {
    if (header) await this.verifier?.learnEpochOf(header, (first) => epochsFrom(attempt, first));
  }

  async #requireCurrent(attempt) {
    const [{ node }, seen] = [attempt, this.chain.height];
    if (node.height < seen) node.height = (await attempt.fetch("/v1/status")).height;
    const needed = Math.min(seen, this.chain.height);
    if (node.height >= needed) return;
    const behind = fault(`it is at height ${node.height}, and this client has seen ${needed}`);
    throw Object.assign(behind, { retryMs: RETRY_MS });
  }

  #expect(holds, otherwise) {
    if (!holds) throw this.verifier ? new VerificationError(otherwise) : fault(otherwise);
  }
}
