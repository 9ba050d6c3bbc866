// The client. Each method hands one attempt to `Nodes`, which finds a node that can serve it.

import { fromHex, toBytes } from "./bytes.js";
import { hashOf } from "./crypto.js";
import { LedgerError } from "./errors.js";
import { parseUrl } from "./http.js";
import { Nodes } from "./nodes.js";
import { Reader, withBytes } from "./reader.js";
import { followBlocks } from "./stream.js";
import { Submission, requireSuccess } from "./submission.js";
import { UNSEEN, noteLookup } from "./unreported.js";
import { Verifier } from "./verifier.js";
import { watchChain } from "./watch.js";
import { takeWordsFrom } from "./words.js";

function parseHash(text) {
  const [, hash] = /^(?:0x)?([0-9a-f]{64})$/.exec(String(text).trim().toLowerCase()) ?? [];
  if (!hash) throw new LedgerError(`"${text}" is not a hash, which has 64 hex digits`);
  return hash;
}

function parseHeight(height) {
  if (/^\d{1,18}$/.test(String(height))) return BigInt(height);
  throw new LedgerError(`${height} is not a height`);
}

/** Checked before any node is asked, or the node would get the blame for the error. */
function requireCounts(options, ...names) {
  for (const name of names) {
    if ((options[name] ?? null) === null || /^\d{1,18}$/.test(String(options[name]))) continue;
    throw new LedgerError(`${name} must be a whole number, not ${options[name]}`);
  }
}

function requireStateRead(path, options) {
  if (typeof path !== "string") throw new LedgerError(`a path is a string, not ${path}`);
  requireCounts(options, "minHeight", "limit");
}

/** The key after which a page begins. */
function parseStart({ after, cursor }) {
  if (!cursor) return toBytes(after ?? "");
  if (after) throw new LedgerError("give `after` or `cursor`, not both");
  if (/^([0-9a-f]{2})+$/.test(cursor)) return fromHex(cursor);
  throw new LedgerError(`"${cursor}" is not the cursor of a page`);
}

export class Client {
  #nodes;
  #reader;

  constructor(nodes = "http://127.0.0.1:26657", options = {}) {
    const { genesis, trust, token, timeoutMs = 30_000, retries = true, ...unknown } = options;
    // A misspelt `genesis` must not quietly turn verifying off.
    for (const name of Object.keys(unknown)) throw new LedgerError(`there is no option ${name}`);
    const trustedId = (trust ?? null) === null ? null : parseHash(trust);
    if (trustedId && !genesis) throw new LedgerError("trusting an epoch needs the genesis too");
    const urls = [...new Set([nodes].flat().map(parseUrl))];
    if (!urls.length) throw new LedgerError("a client needs the URL of at least one node");
    if (!(timeoutMs > 0)) throw new LedgerError(`timeoutMs must be above zero, not ${timeoutMs}`);
    if (!/^[!-~]*$/.test(token?.trim() ?? "")) {
      throw new LedgerError("the token holds characters other than printable ASCII");
    }
    this.#reader = new Reader(genesis === undefined ? null : new Verifier(genesis, trustedId));
    const { chain } = this.#reader;
    const all = urls.map((url) => ({ url, token: token?.trim(), height: 0, chain }));
    this.#nodes = new Nodes(all, timeoutMs, retries);
    takeWordsFrom(this.#nodes);
  }

  get node() {
    return this.#nodes.all[0].url;
  }

  async submit(tx, options) {
    return requireSuccess((await this.submitMany([tx], options))[0]);
  }

  async submitMany(txs, { wait = "committed", signal } = {}) {
    const all = txs.map(toBytes);
    const hashes = await Promise.all(all.map((tx) => hashOf(tx)));
    const submission = new Submission(this.#nodes, this.#reader, hashes, wait, signal);
    return all.length ? submission.send(all) : [];
  }

  async waitFor(hash, { signal } = {}) {
    const hashes = [parseHash(hash)];
    const submission = new Submission(this.#nodes, this.#reader, hashes, "committed", signal);
    return requireSuccess(noteLookup((await submission.follow())[0]));
  }

  async receipt(hash, options = {}) {
    const wanted = parseHash(hash);
    const read = (attempt) => this.#reader.receipt(attempt, wanted, true);
    const receipt = await this.#nodes.ask(read, options.signal);
    return options[UNSEEN] ? receipt : noteLookup(receipt);
  }

  async query(path, data = "", options = {}) {
    requireStateRead(path, options);
    const key = toBytes(data);
    const read = (attempt) => this.#reader.query(attempt, path, key, options);
    return this.#nodes.ask(read, options.signal);
  }

  async scan(path, prefix = "", options = {}) {
    requireStateRead(path, options);
    const [start, after] = [toBytes(prefix), parseStart(options)];
    const read = (attempt) => this.#reader.scan(attempt, path, start, after, options);
    return this.#nodes.ask(read, options.signal);
  }

  async *items(path, prefix = "", options = {}) {
    for (let start = {}; ; ) {
      const { items, cursor } = await this.scan(path, prefix, { ...options, ...start });
      yield* items;
      if (!cursor) return;
      start = { cursor, after: null };
    }
  }

  async simulate(tx, { signal } = {}) {
    const bytes = toBytes(tx);
    return this.#nodes.ask((attempt) => this.#reader.simulate(attempt, bytes), signal);
  }

  async describe({ signal } = {}) {
    return this.#nodes.ask((attempt) => attempt.fetch("/v1/app"), signal);
  }

  async search(tags, options = {}) {
    const [all, { after }] = [[tags].flat(), options];
    if (after && ![after.height, after.index].every(Number.isInteger)) {
      throw new LedgerError("`after` must be the last receipt of the page before");
    }
    return this.#nodes.ask((attempt) => this.#reader.search(attempt, all, options), options.signal);
  }

  async block(which = "latest", options = {}) {
    requireCounts(options, "offset", "limit");
    const isHash = String(which).length >= 64;
    const name = which === "latest" ? which : isHash ? parseHash(which) : parseHeight(which);
    return this.#nodes.ask((attempt) => this.#reader.block(attempt, name, options), options.signal);
  }

  async header(height, { signal } = {}) {
    const wanted = Number(parseHeight(height));
    return this.#nodes.ask((attempt) => this.#reader.header(attempt, wanted), signal);
  }

  async *events({ fromHeight, signal } = {}) {
    const first = fromHeight ?? (await this.status({ signal })).height + 1;
    yield* followBlocks(this.#nodes, this.#reader, Math.max(Number(parseHeight(first)), 1), signal);
  }

  async watch(refresh, { onError = console.error, signal } = {}) {
    return watchChain(this.#nodes, refresh, onError, signal);
  }

  async status({ signal } = {}) {
    return this.#nodes.ask((attempt) => this.#reader.status(attempt), signal);
  }

  async epochs({ signal } = {}) {
    return this.#nodes.ask((attempt) => this.#reader.epochs(attempt), signal);
  }

  async evidence({ signal } = {}) {
    const read = async (attempt) => {
      const { evidence } = await attempt.fetch("/v1/evidence");
      return evidence.map((each) => withBytes(each, "first", "second"));
    };
    return this.#nodes.ask(read, signal);
  }

  async chain({ signal } = {}) {
    if (this.#reader.verifier) return this.#reader.verifier.chain();
    const status = await this.status({ signal });
    return { id: status.chain_id, genesisHash: status.genesis_hash };
  }
}
