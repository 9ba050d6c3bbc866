// Signs messages and sends them. ledger/primitives/envelope.py gives the format.

import { parseAddress } from "./address.js";
import { bigEndian, concat, fileText, fromBase64, toBytes } from "./bytes.js";
import { subtle } from "./crypto.js";
import { LedgerError, TooOldError } from "./errors.js";
import { stringifyJson } from "./json.js";
import { cleanPhrase, keyPairOf, newPhrase, secretOf } from "./keys.js";
import { Outbox, readNumber, serially } from "./outbox.js";
import { requireWait } from "./submission.js";
import { storedPhrase } from "./tabs.js";

const SIGNATURE_BYTES = 64;
const MAX_UINT64 = 2n ** 64n - 1n;

function uint64(what, number) {
  const isWhole = typeof number === "bigint" || Number.isSafeInteger(number);
  if (isWhole && number >= 0 && number <= MAX_UINT64) return bigEndian(number, 8);
  throw new LedgerError(`the ${what} must be an integer from 0 to ${MAX_UINT64}, not ${number}`);
}

function shortName(what, text) {
  if (typeof text === "string" && toBytes(text).length <= 255) return toBytes(text);
  throw new LedgerError(`the ${what} must be text of at most 255 bytes`);
}

export class Wallet {
  #keys;
  #outboxes = new Map();
  /** Keeps sends in the order of their calls while each asks which chain it is for. */
  #inOrder = serially();

  constructor(keys) {
    if (!keys?.privateKey) throw new LedgerError("get a wallet by Wallet.new, restore or open");
    this.#keys = keys;
  }

  static async new(options = {}) {
    const phrase = await newPhrase(options.wordlist);
    return { wallet: await Wallet.restore(phrase, options), phrase };
  }

  static async restore(phrase, { wordlist } = {}) {
    return new Wallet(await keyPairOf(await secretOf(await cleanPhrase(phrase, wordlist))));
  }

  static async inBrowser(name = "default", options = {}) {
    const phrase = await storedPhrase(String(name), await newPhrase(options.wordlist));
    return { wallet: await Wallet.restore(phrase, options), phrase };
  }

  static async open(keyFile) {
    let content, keys;
    try {
      content = JSON.parse(fileText(keyFile));
      if (content.version > 1) throw new TooOldError(`the key file has version ${content.version}`);
      keys = content.encryption ? null : await keyPairOf(fromBase64(content.key));
    } catch (error) {
      // JSON.parse quotes the text, which may hold the key.
      throw error instanceof LedgerError ? error : new LedgerError("this is not a key file");
    }
    if (!keys) throw new LedgerError("the key file is encrypted: restore from its phrase");
    if (keys.address !== content.address) throw new LedgerError("the key file is damaged");
    return new Wallet(keys);
  }

  get address() {
    return this.#keys.address;
  }

  async sign(type, fields, options) {
    return this.#signJson(type, stringifyJson(fields), options);
  }

  async #signJson(type, json, { chainId, nonce, expiresMs = MAX_UINT64 } = {}) {
    const [chain, kind] = [shortName("chain id", chainId), shortName("message type", type)];
    const numbers = [uint64("nonce", nonce), uint64("expiry", expiresMs)];
    const head = [toBytes("LTX"), [1], this.#keys.publicKey, ...numbers];
    const signed = concat([...head, [chain.length, kind.length], chain, kind, toBytes(json)]);
    const signature = await subtle().sign("Ed25519", this.#keys.privateKey, signed);
    return concat([signed, new Uint8Array(signature)]);
  }

  async send(client, type, fields, options = {}) {
    const json = stringifyJson(fields);
    requireWait(options.wait ?? "committed");
    const { id: chainId, genesisHash } = await this.#inOrder(() => client.chain(options));
    if (!this.#outboxes.has(genesisHash)) {
      this.#outboxes.set(genesisHash, new Outbox(this.address, genesisHash));
    }
    const sign = (nonce) => this.#signJson(type, json, { chainId, nonce });
    return this.#outboxes.get(genesisHash).send(client, `${type} ${json}`, sign, options);
  }

  async simulate(client, type, fields, options) {
    const { id: chainId } = await client.chain(options);
    const { number: nonce } = await readNumber(client, "/nonce", this.address, options);
    const tx = await this.sign(type, fields, { chainId, nonce });
    // Without its signature, the node cannot submit what it was only asked to try.
    return client.simulate(tx.fill(0, -SIGNATURE_BYTES), options);
  }

  async transfer(client, to, amount, options) {
    return this.send(client, "Transfer", { to: parseAddress(to), amount }, options);
  }

  async balance(client, options) {
    return (await readNumber(client, "/balance", this.address, options)).number;
  }

  async history(client, options) {
    const tags = [`tx.sender=${this.address}`, `transfer.to=${this.address}`];
    return client.search(tags, { ...options, descending: true });
  }
}
