// The client. Each method hands one attempt to `Nodes`, which finds a node that can serve it.

import { toBytes } from "./bytes.js";
import { hashOf } from "./crypto.js";
import { LedgerError, UnavailableError, errorFrom, fault } from "./errors.js";
import { Attempt, RETRY_MS, parseUrl, sleep } from "./http.js";
import { parseJson } from "./json.js";
import { Nodes, mostTelling } from "./nodes.js";
import { Reader, withBytes } from "./reader.js";
import { SILENCE_MS, serverSentEvents } from "./stream.js";
import { Submission, requireSuccess } from "./submission.js";
import { Verifier } from "./verifier.js";

function parseHash(text) {
  const [, hash] = /^(?:0x)?([0-9a-f]{64})$/.exec(String(text).trim().toLowerCase()) ?? [];
  if (!hash) throw new LedgerError(`"${text}" is not a hash, which has 64 hex digits`);
  return hash;
}

function parseHeight(height) {
  if (/^\d{1,18}$/.test(String(height))) return BigInt(height);
  throw new LedgerError(`${height} is not a height`);
}

export class Client {
  #nodes;
  #reader;
  #chain;

  constructor(nodes = "http://127.0.0.1:26657", options = {}) {
    const { genesis, trust, token, timeoutMs = 30_000, retries = true, ...unknown } = options;
    // A misspelt `genesis` must not quietly turn verifying off.
    for (const name of Object.keys(unknown)) throw new LedgerError(`there is no option ${name}`);
    const trustedId = trust === undefined ? null : parseHash(trust);
    if (trustedId && !genesis) throw new LedgerError("trusting an epoch needs the genesis too");
    const urls = [...new Set([nodes].flat().map(parseUrl))];
    if (!urls.length) throw new LedgerError("a client needs the URL of at least one node");
    if (!(timeoutMs > 0)) throw new LedgerError(`timeoutMs must be above zero, not ${timeoutMs}`);
    if (!/^[!-~]*$/.test(token?.trim() ?? "")) {
      throw new LedgerError("the token holds characters other than printable ASCII");
    }
    const all = urls.map((url) => ({ url, token: token?.trim(), height: 0 }));
    this.#nodes = new Nodes(all, timeoutMs, retries);
    this.#reader = new Reader(genesis === undefined ? null : new Verifier(genesis, trustedId));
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
    return requireSuccess((await submission.follow())[0]);
  }

  async receipt(hash, { signal } = {}) {
    const wanted = parseHash(hash);
    return this.#nodes.ask((attempt) => this.#reader.receipt(attempt, wanted, true), signal);
  }

  async query(path, data = "", options = {}) {
    const key = toBytes(data);
    const read = (attempt) => this.#reader.query(attempt, path, key, options);
    return this.#nodes.ask(read, options.signal);
  }

  async scan(path, prefix = "", options = {}) {
    const [start, after] = [toBytes(prefix), toBytes(options.after ?? "")];
    const read = (attempt) => this.#reader.scan(attempt, path, start, after, options);
    return this.#nodes.ask(read, options.signal);
  }

  async simulate(tx, { signal } = {}) {
    const bytes = toBytes(tx);
    return this.#nodes.ask((attempt) => this.#reader.simulate(attempt, bytes), signal);
  }

  async describe({ signal } = {}) {
    return this.#nodes.ask((attempt) => attempt.fetch("/v1/app"), signal);
  }

  async search(terms, options = {}) {
    const all = [terms].flat();
    return this.#nodes.ask((attempt) => this.#reader.search(attempt, all, options), options.signal);
  }

  async block(which = "latest", options = {}) {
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
    let height = Math.max(Number(parseHeight(first)), 1);
    // With a current node of its own, so that the stream's moves do not reorder submissions.
    const nodes = new Nodes(this.#nodes.all, this.#nodes.timeoutMs);
    const problems = new Map();
    for (let giveUpAt = null; ; ) {
      signal?.throwIfAborted();
      const attempt = new Attempt(nodes.all[0], SILENCE_MS, signal);
      try {
        for await (const block of this.#blocks(attempt, height)) {
          giveUpAt = null;
          problems.clear();
          if (block) height += 1;
          if (block) yield block;
          // An idle chain and a node that is cut off look alike, so listen to another.
          else if (nodes.all.length > 1) break;
        }
      } catch (error) {
        signal?.throwIfAborted();
        problems.set(attempt.node, nodes.passOver(attempt.node, attempt.explain(error)));
        giveUpAt ??= nodes.deadline();
      } finally {
        attempt.close();
      }
      nodes.leave(attempt.node);
      if (problems.size < nodes.all.length) continue;
      const mayPass = [...problems.values()].some((each) => each instanceof UnavailableError);
      if (!mayPass || Date.now() >= giveUpAt) {
        const error = mostTelling(problems);
        throw Object.assign(error, { message: `${error.message}. Resume from height ${height}` });
      }
      await sleep(problems.get(attempt.node)?.retryMs ?? 5 * RETRY_MS, signal);
    }
  }

  /** Each block from a height on, and null for a heartbeat. */
  async *#blocks(attempt, first) {
    const response = await attempt.open("/v1/events", { from: first });
    let [height, opened] = [first, false];
    for await (const { event, data } of serverSentEvents(attempt, response)) {
      if (event === "error") throw errorFrom(parseJson(data).error);
      if (event === "block") {
        const block = parseJson(data);
        if (block.height !== height++) throw fault(`it gave block ${block.height} out of order`);
        attempt.allow(SILENCE_MS);
        const checked = await this.#reader.checkedBlock(attempt, block);
        attempt.allow(Infinity);
        yield checked;
      } else if (opened) yield null;
      opened = true;
    }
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
    const named = (status) => ({ id: status.chain_id, genesisHash: status.genesis_hash });
    return (this.#chain ??= named(await this.status({ signal })));
  }
}
