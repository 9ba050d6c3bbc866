// A client and wallet for Ledger nodes, on WebCrypto and `fetch`. ledger.d.ts describes each name.
//
// It is one file, so that a page can import it from a node or keep a copy. Each section uses only
// those above it: errors, bytes, JSON, proofs, epochs, verifying, HTTP, reading, client, wallet.

// ---- Errors

export class LedgerError extends Error {
  constructor(message, code = "bad_request") {
    super(message);
    this.name = new.target.name;
    this.code = code;
  }
}

export class RefusedError extends LedgerError {
  constructor(message, resultCode = null) {
    super(message, "refused");
    this.resultCode = resultCode;
  }
}

export class FailedError extends RefusedError {
  constructor(receipt) {
    const { height, code, log } = receipt;
    const reason = log || "the application gave no reason";
    super(`the transaction failed in block ${height} with code ${code}: ${reason}`, code);
    this.receipt = receipt;
  }
}

export class OutcomeUnknownError extends LedgerError {
  constructor(hashes, reason) {
    super(`the outcome is unknown: ${reason}`, "outcome_unknown");
    this.hashes = hashes;
  }
}

export class UnavailableError extends LedgerError {
  constructor(message, code = "unavailable") {
    super(message, code);
  }
}

export class NotFoundError extends LedgerError {
  constructor(message) {
    super(message, "not_found");
  }
}

export class PrunedError extends LedgerError {
  constructor(message) {
    super(message, "pruned");
  }
}

export class VerificationError extends LedgerError {
  constructor(message) {
    super(message, "verification");
  }
}

// ---- Bytes

const NO_BYTES = new Uint8Array();

function toBytes(data) {
  if (typeof data === "string") return new TextEncoder().encode(data);
  if (data instanceof Uint8Array) return data;
  throw new LedgerError(`expected a string or a Uint8Array, not ${data?.constructor?.name}`);
}

function textOrNull(bytes) {
  try {
    return bytes && new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return null;
  }
}

function fileText(file) {
  if (typeof file === "string") return file.replace(/^\uFEFF/, "");
  if (!(file instanceof Uint8Array)) {
    throw new LedgerError("give the file's text or bytes: parsing it first can change its numbers");
  }
  const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[file[0]] ?? "utf-8";
  return new TextDecoder(encoding).decode(file);
}

function concat(parts) {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  parts.reduce((offset, part) => (whole.set(part, offset), offset + part.length), 0);
  return whole;
}

const toHex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

function fromHex(hex) {
  if (typeof hex !== "string" || !/^([0-9a-f]{2})*$/.test(hex)) throw new TypeError("not hex");
  return Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
}

function toBase64(bytes) {
  let binary = "";
  for (let start = 0; start < bytes.length; start += 8192) {
    binary += String.fromCharCode(...bytes.subarray(start, start + 8192));
  }
  return btoa(binary);
}

function fromBase64(text) {
  const binary = atob(text.replaceAll("-", "+").replaceAll("_", "/"));
  return new Uint8Array(binary.length).map((_, index) => binary.charCodeAt(index));
}

const bigEndian = (value, size) => fromHex(BigInt(value).toString(16).padStart(2 * size, "0"));

function subtle() {
  if (globalThis.crypto?.subtle) return crypto.subtle;
  throw new LedgerError("this needs WebCrypto, which browsers give only to https:// and localhost");
}

async function sha256(...parts) {
  return new Uint8Array(await subtle().digest("SHA-256", concat(parts)));
}

const hashOf = async (...parts) => toHex(await sha256(...parts));

/** MessagePack of booleans, whole numbers, text, bytes and arrays: all that validators sign. */
function pack(value) {
  const head = (size, forms) => {
    const [tag, width] = forms.find(([, bytes]) => size < 256 ** bytes);
    return [[tag], bigEndian(size, width)];
  };
  if (typeof value === "boolean") return Uint8Array.of(194 + value);
  if ((Number.isSafeInteger(value) || typeof value === "bigint") && value >= 0) {
    return concat(value < 128 ? [[value]] : head(value, [[204, 1], [205, 2], [206, 4], [207, 8]]));
  }
  if (Array.isArray(value)) {
    const { length } = value;
    const opening = length < 16 ? [[144 + length]] : head(length, [[220, 2], [221, 4]]);
    return concat([...opening, ...value.map(pack)]);
  }
  if (value instanceof Uint8Array) {
    return concat([...head(value.length, [[196, 1], [197, 2], [198, 4]]), value]);
  }
  if (typeof value !== "string") throw new TypeError(`cannot pack ${value}`);
  const text = toBytes(value);
  const { length } = text;
  const opening = length < 32 ? [[160 + length]] : head(length, [[217, 1], [218, 2], [219, 4]]);
  return concat([...opening, text]);
}

/** What `pack` writes, read back. */
function unpack(bytes) {
  let offset = 0;
  const take = (size) => {
    if (offset + size > bytes.length) throw new TypeError("it is cut short");
    return bytes.slice(offset, (offset += size));
  };
  const number = (size) => {
    const exact = BigInt(`0x${toHex(take(size))}`);
    return exact > Number.MAX_SAFE_INTEGER ? exact : Number(exact);
  };
  const array = (length) => Array.from({ length }, next);
  function next() {
    const [tag] = take(1);
    if (tag < 128) return tag;
    if (tag >= 144 && tag < 160) return array(tag - 144);
    if (tag >= 160 && tag < 192) return textOrNull(take(tag - 160));
    if (tag === 194 || tag === 195) return tag === 195;
    if (tag >= 196 && tag <= 198) return take(number(2 ** (tag - 196)));
    if (tag >= 204 && tag <= 207) return number(2 ** (tag - 204));
    if (tag >= 217 && tag <= 219) return textOrNull(take(number(2 ** (tag - 217))));
    if (tag === 220 || tag === 221) return array(number(2 ** (tag - 219)));
    throw new TypeError(`it has a value of type ${tag}`);
  }
  return next();
}

// ---- JSON

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?/g;
const isIntegerText = (text) => /^-?\d+$/.test(text);

/**
 * Not every engine shows a reviver a number's digits. So the numbers that `picks` are first wrapped
 * in an object, under a random key that no transaction can know.
 */
function parseNumbersWith(text, picks, revive) {
  const key = `${Math.random()}-${Math.random()}`;
  const wrap = (token) => (token[0] !== '"' && picks(token) ? `{"${key}":"${token}"}` : token);
  const unwrap = (_, value) => (value?.[key] ? revive(value[key]) : value);
  return JSON.parse(text.replace(STRING_OR_NUMBER, wrap), unwrap);
}

export function parseJson(data) {
  const text = typeof data === "string" ? data : new TextDecoder().decode(toBytes(data));
  const wouldRound = (token) => isIntegerText(token) && !Number.isSafeInteger(Number(token));
  const rounded = JSON.parse(text);
  return /\d{16}/.test(text) ? parseNumbersWith(text, wouldRound, BigInt) : rounded;
}

export function stringifyJson(value) {
  if (typeof value === "bigint") return String(value);
  if (value instanceof Uint8Array) {
    return `"${toBase64(value).replaceAll("+", "-").replaceAll("/", "_")}"`;
  }
  if (typeof value?.toJSON === "function") return stringifyJson(value.toJSON());
  if (Array.isArray(value)) return `[${Array.from(value, stringifyJson)}]`;
  if (Object.prototype.toString.call(value) === "[object Object]") {
    const given = Object.entries(value).filter(([, each]) => each !== undefined);
    return `{${given.map(([name, each]) => `${JSON.stringify(name)}:${stringifyJson(each)}`)}}`;
  }
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
    throw new LedgerError(`${value} may have been rounded: give an integer past 2^53 as a BigInt`);
  }
  const plain = ["string", "boolean"].includes(typeof value) || Number.isFinite(value);
  if (!plain && value !== null) throw new LedgerError(`${String(value)} has no JSON form`);
  return JSON.stringify(value);
}

/** What a genesis's hash covers: its JSON as Python writes it, with sorted keys and no spaces. */
function canonicalJson(text) {
  const spelt = (token) => () => (isIntegerText(token) ? `${BigInt(token)}` : floatText(+token));
  const write = (value) => {
    if (typeof value === "function") return value();
    if (Array.isArray(value)) return `[${value.map(write)}]`;
    if (value === null || typeof value !== "object") {
      const escape = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
      return JSON.stringify(value).replace(/[^ -~]/g, escape);
    }
    const byCodePoint = (a, b) => (toHex(toBytes(a)) < toHex(toBytes(b)) ? -1 : 1);
    const names = Object.keys(value).sort(byCodePoint);
    return `{${names.map((name) => `${write(name)}:${write(value[name])}`)}}`;
  };
  return write(parseNumbersWith(text, () => true, spelt));
}

function floatText(number) {
  if (Object.is(number, -0)) return "-0.0";
  const [digits, exponent] = number.toExponential().split("e");
  if (exponent < -4 || exponent >= 16) {
    return `${digits}e${exponent[0]}${exponent.slice(1).padStart(2, "0")}`;
  }
  return Number.isInteger(number) ? `${number}.0` : `${number}`;
}

// ---- Proofs. list_tree.py and state_proof.py in ledger/primitives describe the trees.

const HASH_BYTES = 32;
const FAN_OUT = 16;
const [BUCKET_TAG, BRANCH_TAG, GROUP_TAG, ROOT_TAG] = [0x00, 0x01, 0x10, 0x11];
const PROOF_VERSION = 1;
const WIDE_DEPTH = 2;

const cut = (items, size) =>
  Array.from({ length: Math.ceil(items.length / size) }, (_, at) =>
    items.slice(at * size, (at + 1) * size),
  );

async function listRoot(leaves) {
  let level = leaves;
  while (level.length > 1) {
    level = await Promise.all(cut(level, FAN_OUT).map((group) => sha256([GROUP_TAG], ...group)));
  }
  return hashOf([ROOT_TAG], bigEndian(leaves.length, 8), ...level);
}

async function provesLeaf(proof, root, leaf, position) {
  const countBytes = proof.subarray(1, 9);
  const count = parseInt(toHex(countBytes), 16);
  const inList = Number.isSafeInteger(position) && position >= 0 && position < count;
  if (proof[0] !== PROOF_VERSION || !inList) return false;
  let [digest, index, offset] = [leaf, position, 9];
  for (let width = count; width > 1; width = Math.ceil(width / FAN_OUT)) {
    const own = offset + (index % FAN_OUT) * HASH_BYTES;
    index = Math.floor(index / FAN_OUT);
    const end = offset + (Math.min(FAN_OUT, width - index * FAN_OUT) - 1) * HASH_BYTES;
    digest = await sha256([GROUP_TAG], proof.slice(offset, own), digest, proof.slice(own, end));
    offset = end;
  }
  return offset === proof.length && root === (await hashOf([ROOT_TAG], countBytes, digest));
}

async function provesValue(proof, root, key, value) {
  if (proof[0] !== PROOF_VERSION || proof[1] !== BRANCH_TAG) return false;
  const path = await hashOf(key);
  let [expected, offset, depth] = [root, 1, 0];
  while (depth < path.length && proof[offset] === BRANCH_TAG) {
    const step = path.slice(depth, depth + (depth === WIDE_DEPTH ? 2 : 1));
    const end = offset + 1 + FAN_OUT ** step.length * HASH_BYTES;
    if (end > proof.length || expected !== (await hashOf(proof.slice(offset, end)))) return false;
    const child = offset + 1 + parseInt(step, 16) * HASH_BYTES;
    expected = toHex(proof.slice(child, child + HASH_BYTES));
    [offset, depth] = [end, depth + step.length];
  }
  const bucket = proof.slice(offset);
  if (bucket.length === 0) return value === null && expected === "00".repeat(HASH_BYTES);
  if (bucket[0] !== BUCKET_TAG || expected !== (await hashOf(bucket))) return false;
  const entries = cut(bucket.slice(1), 2 * HASH_BYTES).map(toHex);
  const found = entries.filter((entry) => entry.startsWith(path)).join();
  return found === (value === null ? "" : path + (await hashOf(value)));
}

function stateKey(path, data) {
  const name = toBytes(path.replace(/^\//, ""));
  return data.length ? concat([name, toBytes("/"), data]) : name;
}

function resultLeaf({ code, data, log, events }, coversLog) {
  const emitted = (events ?? []).map(({ type, attributes }) => [type, attributes]);
  const covered = [code, data ?? NO_BYTES, ...(coversLog ? [log ?? "", emitted] : [])];
  return sha256(toBytes("ledger result 1"), pack(covered));
}

// ---- Epochs. Each committee is proved by the one before, as in consensus/chain/lineage.py.

const CHANGE_ORIGIN = 128;

function insist(holds, otherwise) {
  if (!holds) throw new VerificationError(otherwise);
}

const digestOf = (kind, value) => hashOf(pack([kind, value]));

class Committee {
  /** `epoch` is as /v1/epochs gives it. Seats once used stay in the hash, with empty keys. */
  static async of(genesisHash, epoch, coinKeys, seatsSoFar = 0) {
    const { validators, t_s: ts, t_a: ta } = epoch;
    const length = Math.max(seatsSoFar, validators.at(-1).seat + 1);
    const bySeat = (items) =>
      Array.from({ length }, (_, seat) => items[validators.findIndex((v) => v.seat === seat)]);
    const keys = validators.map((each) => fromHex(each.verify_key));
    const columns = [keys, coinKeys].map((items) => bySeat(items).map((key) => key ?? NO_BYTES));
    const asKey = (key) => subtle().importKey("raw", key, "Ed25519", false, ["verify"]);
    return Object.assign(new Committee(), epoch, {
      described: epoch,
      genesisHash,
      hash: await digestOf("validators", [[ts, ta], ...columns]),
      keys: bySeat(await Promise.all(keys.map(asKey))),
    });
  }

  /** Whether `size` different members signed it. Each signature is `[seat, bytes]`. */
  async hasSigned(statement, signatures, size) {
    const domain = [toBytes("ledger/consensus/1"), fromHex(this.genesisHash)];
    const signed = concat([...domain, pack(statement)]);
    const keys = signatures.map(([seat]) => Number.isInteger(seat) && this.keys[seat]);
    const verify = ([, bytes], at) =>
      keys[at] && subtle().verify("Ed25519", keys[at], bytes, signed);
    if (keys.length < size || keys.length !== new Set(keys).size) return false;
    return (await Promise.all(signatures.map(verify))).every(Boolean);
  }

  /** The committee that this one handed over to. Throws if the proof does not show that. */
  async next(proof) {
    const [[manifest, path, signatures], charter] = unpack(proof);
    const [[slot, , tips], [terms, coinKeys]] = [manifest, charter];
    const [kind, size] =
      path === "fast" ? ["confirm", this.validators.length - this.t_a] : ["decided", this.t_s + 1];
    const statement = [kind, slot, 0, fromHex(await digestOf("manifest", manifest))];
    insist(
      slot >= this.first_height && (await this.hasSigned(statement, signatures, size)),
      `it is not a decision of epoch ${this.epoch}`,
    );
    const [id, [origin, , , decided]] = [await digestOf("charter", charter), tips.at(-1)];
    const [genesisHash, ended, members, t_s, t_a, delta_ms] = terms;
    insist(origin === CHANGE_ORIGIN && toHex(decided) === id, "its terms were not decided");
    insist(
      toHex(genesisHash) === this.genesisHash && ended === this.epoch,
      "its terms are for another chain or epoch",
    );
    const validators = members.map(([seat, [key, name, address]]) => {
      return { seat, name, address, verify_key: toHex(key) };
    });
    const epoch = { epoch: ended + 1, id, first_height: slot + 1, t_s, t_a, delta_ms, validators };
    return Committee.of(this.genesisHash, { ...epoch, proof }, coinKeys, this.keys.length);
  }
}

// ---- The verifier. Each check takes what was asked, so a sound proof of something else fails.

const GENESIS_VERSIONS = [1, 2];

class Verifier {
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
    const { format, version, validators } = this.#genesis ?? {};
    if (format !== "ledger-genesis" || !Array.isArray(validators)) {
      throw new LedgerError("the genesis is not a ledger-genesis file");
    }
    if (!GENESIS_VERSIONS.includes(version)) {
      throw new LedgerError(`the genesis has version ${version}, which needs a newer client`);
    }
    this.#canonical = canonicalJson(text);
  }

  async chain() {
    return { id: this.#genesis.chain_id, genesisHash: (await this.#found()).id };
  }

  /** State is taken only from the latest epoch that is known. */
  get lowestStateHeight() {
    return this.committees.length > 1 ? this.committees.at(-1).first_height : 0;
  }

  /** `epochsFrom(number)` is what a node says. Only the proofs in it count. */
  async learn(epochsFrom) {
    const all = this.committees.length ? [...this.committees] : [await this.#found()];
    for await (const { proof } of epochsFrom(all.length)) {
      const next = all.at(-1).next(proof);
      all.push(await next.catch((error) => insist(false, `epoch ${all.length}: ${error.message}`)));
    }
    // Another call may have learned some meanwhile, and what is known is never replaced.
    const needed = this.committees.at(-1)?.id ?? this.#trustedId ?? all[0].id;
    if (all.some(({ id }) => id === needed)) this.committees = all;
    insist(this.committees.length, "its epochs do not include the one that this client trusts");
  }

  async learnEpochOf(header, epochsFrom) {
    const founders = await this.#found();
    if (!this.committees.length && !this.#trustedId) this.committees = [founders];
    const latest = this.committees.at(-1);
    const isOther = header.validators_hash !== latest?.hash;
    if (!latest || (isOther && header.height >= latest.first_height)) await this.learn(epochsFrom);
  }

  #committeeAt(height) {
    return this.committees.findLast((each) => !each.epoch || each.first_height <= height);
  }

  #found() {
    const found = async ({ t_s, t_a, delta_ms, validators: given }) => {
      const id = await hashOf(toBytes(this.#canonical));
      const validators = given.map(({ name, address, verify_key }, seat) => {
        return { seat, name, address, verify_key };
      });
      const epoch = { epoch: 0, id, first_height: 1, t_s, t_a, delta_ms, validators, proof: null };
      return Committee.of(id, epoch, given.map((each) => fromHex(each.coin_key)));
    };
    return (this.#founders ??= found(this.#genesis).catch((error) => {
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
        (await committee.hasSigned(statement, signatures, committee.t_s + 1)),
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
    const { epoch, validators, t_s, t_a } = this.#committeeAt(status.height + 1);
    const told = [status.epoch ?? 0, status.n, status.t_s, status.t_a];
    insist(
      [epoch, validators.length, t_s, t_a].every((each, at) => each === told[at]),
      `its thresholds are not those of epoch ${epoch}`,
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

// ---- HTTP to one node, and failing over between several

const RETRY_MS = 100;
/** A node sends a heartbeat after 10 s of quiet, so this much silence means that it is gone. */
const SILENCE_MS = 25_000;
/** What a proxy that nobody has configured lets through: 60 s, and 1 MiB with room for base64. */
const [MAX_WAIT_MS, MAX_ENCODED_TX_BYTES] = [50_000, 780_000];

/** The node gave no usable answer. It may have acted on the request all the same. */
const fault = (message) => new UnavailableError(message, "no_answer");

function errorFrom({ code, message, result_code: resultCode }) {
  if (code === "refused") return new RefusedError(message, resultCode);
  if (code === "not_found") return new NotFoundError(message);
  if (code === "pruned") return new PrunedError(message);
  if (code === "busy" || code === "unavailable") return new UnavailableError(message, code);
  const isFinal = ["bad_request", "unauthorized", "too_large"].includes(code);
  return isFinal ? new LedgerError(message, code) : new UnavailableError(message, "internal");
}

function sleep(ms, signal) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const stop = () => (clearTimeout(timer), reject(signal.reason));
    const timer = setTimeout(() => (signal?.removeEventListener("abort", stop), resolve()), ms);
    signal?.addEventListener("abort", stop, { once: true });
  });
}

function parseUrl(text) {
  const typed = String(text).trim();
  try {
    const url = new URL(typed.includes("://") ? typed : `http://${typed}`);
    const extra = url.username || url.password || url.search || url.hash;
    if (/^https?:$/.test(url.protocol) && !extra) return url.href.replace(/\/+$/, "");
  } catch {}
  throw new LedgerError(`"${text}" is not a node's URL, such as http://127.0.0.1:26657`);
}

/** What is null or undefined is left out, and an array repeats its name. */
function queryString(params) {
  const encode = (value) =>
    Array.from(value instanceof Uint8Array ? value : toBytes(String(value)), (byte) => {
      const character = String.fromCharCode(byte);
      return /[\w.~-]/.test(character) ? character : `%${toHex([byte])}`;
    }).join("");
  const pairs = Object.entries(params).flatMap(([name, value]) =>
    [value ?? []].flat().map((each) => `${name}=${encode(each)}`),
  );
  return pairs.length ? `?${pairs.join("&")}` : "";
}

/** One node's turn at one call. It ends by the caller's signal, by its own timer, or by `close`. */
class Turn {
  #controller = new AbortController();
  #abort = () => this.#controller.abort();
  #timer;
  #caller;

  constructor(node, ms, signal) {
    this.node = node;
    this.#caller = signal;
    signal?.addEventListener("abort", this.#abort);
    this.allow(ms);
  }

  get signal() {
    return this.#controller.signal;
  }

  allow(ms) {
    clearTimeout(this.#timer);
    this.endsAt = Date.now() + ms;
    if (ms < 2 ** 31) this.#timer = setTimeout(this.#abort, ms);
  }

  close() {
    clearTimeout(this.#timer);
    this.#caller?.removeEventListener("abort", this.#abort);
    this.#abort();
  }

  /** GET, or POST if there is a body. Throws what the node answers other than 200. */
  async open(path, params = {}, body = undefined) {
    const { url, token } = this.node;
    const options = { method: body ? "POST" : "GET", body, signal: this.signal, redirect: "error" };
    const headers = token && body ? { Authorization: `Bearer ${token}` } : {};
    const address = url + path + queryString(params);
    const response = await fetch(address, { ...options, headers, cache: "no-store" });
    if (response.ok) return response;
    const detail = (await response.json().catch(() => null))?.error;
    if (typeof detail?.message !== "string") {
      if (response.status !== 413) throw fault(`something else answered ${response.status}`);
      throw new LedgerError("a proxy before the node refuses so large a request", "too_large");
    }
    const error = errorFrom(detail);
    if (response.status === 429 || response.status === 503) {
      error.retryMs = Math.max(1000 * response.headers.get("Retry-After") || 0, RETRY_MS);
    }
    throw error;
  }

  async fetch(path, params, body) {
    return parseJson(await (await this.open(path, params, body)).text());
  }

  /** Anything but our own errors comes of a failed connection, or of an answer of another shape. */
  explain(error) {
    if (error instanceof LedgerError) return error;
    if (this.signal.aborted) return fault("no answer in time");
    const problem = fault(`no answer of a Ledger node (${error.cause?.code ?? error.message})`);
    return Object.assign(problem, { unsent: error.cause?.code === "ECONNREFUSED" });
  }
}

/** It stays with one node until that fails, since a node keeps the order of what it is sent. */
class Nodes {
  constructor(all, timeoutMs, retries) {
    Object.assign(this, { all: [...all], timeoutMs, retries });
  }

  deadline() {
    return Date.now() + this.timeoutMs;
  }

  leave(node) {
    if (this.all[0] === node) this.all.push(this.all.shift());
  }

  /** The first answer that holds up. Each node gets an equal share of the timeout. */
  async ask(attempt, signal, deadline = this.deadline()) {
    const problems = new Map();
    for (let queue = [...this.all]; ; ) {
      for (const node of queue) {
        signal?.throwIfAborted();
        const shareMs = Math.min(this.timeoutMs / this.all.length, deadline - Date.now());
        const turn = new Turn(node, shareMs, signal);
        try {
          return await attempt(turn);
        } catch (error) {
          signal?.throwIfAborted();
          problems.set(node, this.passOver(node, turn.explain(error)));
        } finally {
          turn.close();
        }
      }
      queue = queue.filter((node) => problems.get(node).retryMs);
      const pauseMs = Math.max(...queue.map((node) => problems.get(node).retryMs));
      const missing = [...problems.values()].some((each) => each instanceof NotFoundError);
      if (!this.retries || !queue.length || missing || Date.now() + pauseMs >= deadline) {
        throw mostTelling(problems);
      }
      await sleep(pauseMs, signal);
    }
  }

  /** Throws the error unless another node may do better. */
  passOver(node, error) {
    if (error instanceof UnavailableError || error instanceof VerificationError) this.leave(node);
    else if (!(error instanceof NotFoundError || error instanceof PrunedError)) throw error;
    return error;
  }
}

function mostTelling(problems) {
  const named = [...problems].map(([node, error]) => ({ url: node.url, error }));
  const first = (kind) => named.find(({ error }) => error instanceof kind);
  const lie = first(VerificationError);
  if (lie) return new VerificationError(`${lie.url} failed verification: ${lie.error.message}`);
  const answered = named.length === 1 && named[0].error.code !== "no_answer" && named[0];
  const plain = first(PrunedError) ?? first(NotFoundError) ?? answered;
  if (plain) return plain.error;
  const reasons = named.map(({ url, error }) => `${url}: ${error.message}`).join("; ");
  return new UnavailableError(reasons, named.at(-1).error.code);
}

/** Each event's fields, and none for a heartbeat. The turn's timer runs only while it waits. */
async function* serverSentEvents(turn, response) {
  const chunks = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let [unended, fields] = ["", {}]; ; ) {
    turn.allow(SILENCE_MS);
    const { value, done } = await chunks.read();
    turn.allow(Infinity);
    if (done) throw fault("the event stream ended");
    const lines = value.split("\n");
    lines[0] = unended + lines[0];
    unended = lines.pop();
    for (const line of lines.map((each) => each.trimEnd())) {
      const colon = line.indexOf(":");
      if (colon > 0) fields[line.slice(0, colon)] = line.slice(colon + 1).trimStart();
      if (line) continue;
      yield fields;
      fields = {};
    }
  }
}

// ---- Reading from one node: verified if there is a genesis, and never older than the last read

function withBytes(object, ...names) {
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

async function* epochsFrom(turn, first) {
  for (let next = first; ; ) {
    const page = await turn.fetch("/v1/epochs", { from: next }).catch((error) => {
      if (!(error instanceof NotFoundError)) throw error;
      return { epochs: [] }; // a release that knows only the genesis
    });
    yield* page.epochs.map((each) => withBytes(each, "proof"));
    next += page.epochs.length;
    if (!page.epochs.length || next > page.latest) return;
  }
}

const isBefore = (a, b) => (a.height === b.height ? a.index < b.index : a.height < b.height);

class Reader {
  /** The highest that any answer has shown. */
  height = 0;

  constructor(verifier) {
    this.verifier = verifier;
  }

  async status(turn) {
    const status = await turn.fetch("/v1/status");
    this.#expect(Number.isInteger(status.height), "its status has no height");
    if (!this.verifier) return status;
    await this.verifier.checkChain(status);
    const header = await this.#header(turn, status.height);
    if (status.epoch >= this.verifier.committees.length) await this.epochs(turn);
    await this.verifier.checkStatus(status, header);
    return status;
  }

  async epochs(turn) {
    await this.verifier?.learn((first) => epochsFrom(turn, first));
    const proved = this.verifier?.committees.map((each) => structuredClone(each.described));
    if (proved) return proved;
    const all = [];
    for await (const epoch of epochsFrom(turn, 0)) all.push(epoch);
    return all;
  }

  async header(turn, height) {
    await this.#requireCurrent(turn);
    const header = await this.#header(turn, height);
    await this.verifier?.checkHeader(header, height);
    return header;
  }

  async query(turn, path, data, options) {
    return this.#state(turn, "/v1/query", { path, data }, options, (answer) => {
      readProof(readValue(answer).proof);
      return [answer.proof?.header, [[data, answer.value, answer.proof?.path]]];
    });
  }

  async scan(turn, path, prefix, after, options) {
    const { reverse = false, limit = 100 } = options;
    const params = { path, prefix, after, reverse, limit };
    return this.#state(turn, "/v1/scan", params, options, (page) => {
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
      const values = items.map(({ key, value, proof }) => [key, value, proof]);
      return [page.header && readHeader(page.header), values];
    });
  }

  /** `read` turns the answer's base64 into bytes, and gives its header and the values to prove. */
  async #state(turn, route, params, { minHeight = 0, verify = true }, read) {
    const verifier = verify ? this.verifier : null;
    for (;;) {
      const floor = Math.max(minHeight, this.height, verifier?.lowestStateHeight ?? 0);
      const terms = { min_height: floor, prove: verifier && true };
      const answer = await turn.fetch(route, { ...params, ...terms });
      this.#expect(answer.height >= floor, `the answer is from before height ${floor}`);
      const [header, values] = read(answer);
      if (verifier) await this.#learnEpochOf(turn, header);
      await verifier?.checkValues(header, answer.height, params.path, values);
      if (answer.height < verifier?.lowestStateHeight) continue; // its epoch has ended meanwhile
      if (verifier === this.verifier) this.#saw(turn, answer.height); // no height is taken on trust
      return answer;
    }
  }

  async simulate(turn, tx) {
    return withBytes(await turn.fetch("/v1/txs/simulate", { min_height: this.height }, tx), "data");
  }

  async block(turn, which, { offset = 0, limit, body } = {}) {
    await this.#requireCurrent(turn);
    const known = this.height;
    const part = this.verifier ? {} : { offset, limit }; // only a whole block can be checked
    const given = await turn.fetch(`/v1/blocks/${which}`, { receipts: true, body, ...part });
    const isAsked = { [given.height]: true, [given.hash]: true, latest: given.height >= known };
    this.#expect(isAsked[which] === true, `it gave block ${given.height} for ${which}`);
    const block = await this.checkedBlock(turn, given);
    if (!this.verifier) return block;
    const wanted = (list) => list.slice(offset).slice(0, limit);
    return { ...block, txs: wanted(block.txs), receipts: wanted(block.receipts) };
  }

  async checkedBlock(turn, given) {
    const [txs, receipts] = [given.txs.map(fromBase64), given.receipts.map(readReceipt)];
    const block = { ...given, txs, receipts };
    await this.verifier?.checkBlock(block, await this.#header(turn, block.height));
    this.#saw(turn, block.height);
    return block;
  }

  async receipt(turn, hash, body) {
    await this.#requireCurrent(turn);
    const params = { prove: this.verifier && true, body };
    return this.checkedReceipt(turn, await turn.fetch(`/v1/txs/${hash}`, params), hash);
  }

  async checkedReceipt(turn, given, hash) {
    this.#expect(given.hash === hash, "it gave the receipt of another transaction");
    let receipt = readReceipt(given);
    if (receipt.status !== "committed") return this.#uncommitted(receipt);
    this.#expect([receipt.height, receipt.code].every(Number.isInteger), "it is incomplete");
    if (this.verifier) {
      receipt = await this.#proved(turn, receipt).catch((error) => {
        insist(!(error instanceof NotFoundError), `it cannot prove its receipt: ${error.message}`);
        throw error;
      });
    }
    this.#saw(turn, receipt.height);
    return receipt;
  }

  async search(turn, terms, { after, descending = false, limit = 20 }) {
    await this.#requireCurrent(turn);
    const start = after && `${after.height}:${after.index}`;
    const order = descending ? "desc" : "asc";
    const params = { event: terms, after: start, order, limit, body: true };
    const { results } = await turn.fetch("/v1/txs", params);
    const follows = (each, last) => (descending ? isBefore(each, last) : isBefore(last, each));
    const isNext = (each, at, all) => !(at || after) || follows(each, all[at - 1] ?? after);
    this.#expect(
      results.every(isNext) && results.every((each) => each.status === "committed" && each.tx),
      "the search results are repeated, out of order or incomplete",
    );
    const receipts = [];
    for (const each of results) receipts.push(await this.checkedReceipt(turn, each, each.hash));
    const matches = ({ type, attributes }) =>
      attributes.some(([key, value]) => terms.includes(`${type}.${key}=${value}`));
    this.#expect(
      !this.verifier || receipts.every((each) => each.events?.some(matches)),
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

  async #proved(turn, receipt) {
    const { hash, height, index, code } = receipt;
    const located = receipt.proof
      ? receipt
      : readReceipt(await turn.fetch(`/v1/txs/${hash}`, { prove: true }));
    if (located.height === height && located.index === index) {
      await this.#learnEpochOf(turn, located.proof?.header);
      await this.verifier.checkReceipt(Object.assign(receipt, { proof: located.proof }));
      return receipt;
    }
    // The same bytes can be in the chain twice, and a lookup proves only one of the places.
    const block = await this.block(turn, height);
    const proved = block.receipts.find((each) => each.index === index);
    insist(
      proved?.hash === hash && proved.code === code,
      `the receipt is not at position ${index} of block ${height}`,
    );
    return { ...proved, tx: block.txs[index], ...(receipt.duplicate && { duplicate: true }) };
  }

  async #header(turn, height) {
    const header = readHeader(await turn.fetch(`/v1/headers/${Number(height)}`));
    await this.#learnEpochOf(turn, header);
    return header;
  }

  async #learnEpochOf(turn, header) {
    if (header) await this.verifier?.learnEpochOf(header, (first) => epochsFrom(turn, first));
  }

  async #requireCurrent(turn) {
    const [{ node }, needed] = [turn, this.height];
    if (node.height < needed) node.height = (await turn.fetch("/v1/status")).height;
    if (node.height >= needed) return;
    const behind = fault(`it is at height ${node.height}, and this client has seen ${needed}`);
    throw Object.assign(behind, { retryMs: RETRY_MS });
  }

  #saw({ node }, height) {
    node.height = Math.max(node.height, height);
    this.height = Math.max(this.height, height);
  }

  #expect(holds, otherwise) {
    if (!holds) throw this.verifier ? new VerificationError(otherwise) : fault(otherwise);
  }
}

// ---- The client

/**
 * Sees transactions through to a receipt. Until a node may have them, an error means that nothing
 * happened. From then on the only errors are an unknown outcome and a failed verification.
 */
class Submission {
  #inDoubt = false;
  #lastWord = "";

  constructor(nodes, reader, hashes, wait, signal) {
    requireWait(wait);
    Object.assign(this, { nodes, reader, hashes, wait, signal, deadline: nodes.deadline() });
    this.settled = hashes.map(() => null);
  }

  async send(txs) {
    await this.#persist((turn) => this.#handOver(turn, txs));
    return this.follow();
  }

  async follow() {
    this.#inDoubt = true;
    if (this.settled.includes(null)) await this.#persist((turn) => this.#poll(turn));
    return this.settled;
  }

  async #persist(attempt) {
    for (; ; await sleep(RETRY_MS, this.signal)) {
      try {
        return await this.nodes.ask(attempt, this.signal, this.deadline);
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

  async #handOver(turn, txs) {
    const sentBefore = this.#inDoubt;
    this.#inDoubt = true;
    const results = await this.#post(turn, txs).catch((error) => {
      const { code, unsent } = turn.explain(error);
      if (unsent || (code !== "no_answer" && code !== "internal")) this.#inDoubt = sentBefore;
      throw error;
    });
    if (results.length !== txs.length) throw fault("it gave too few or too many receipts");
    for (const [at, hash] of this.hashes.entries()) {
      if (this.settled[at]) continue;
      const receipt = await this.reader.checkedReceipt(turn, results[at], hash);
      if (sentBefore) delete receipt.duplicate; // most likely of our own first attempt
      // A refusal here says nothing about a copy that another node took.
      this.#record(at, receipt, !sentBefore);
    }
    if (results.some((each) => each.status === "pending")) throw fault(this.#lastWord);
  }

  async #post(turn, txs) {
    const waitMs = Math.min(Math.max(0.9 * (turn.endsAt - Date.now()), 1), MAX_WAIT_MS);
    const params = { wait: this.wait, timeout: (waitMs / 1000).toFixed(3) };
    if (txs.length > 1 || txs[0].length <= MAX_ENCODED_TX_BYTES) {
      const batch = JSON.stringify({ txs: txs.map(toBase64) });
      return (await turn.fetch("/v1/txs/batch", params, batch)).results;
    }
    // This route's timeout does not tell whether it was accepted, so the rest is polled for.
    const receipt = await turn.fetch("/v1/txs", { ...params, wait: "accepted" }, txs[0]).catch(
      (error) => {
        if (!(error instanceof RefusedError)) throw error;
        const { resultCode: code, message: log } = error;
        return { hash: this.hashes[0], status: "refused", code, log };
      },
    );
    return [receipt];
  }

  async #poll(turn) {
    for (const [at, hash] of this.hashes.entries()) {
      for (let pauseMs = 10; !this.settled[at]; pauseMs = Math.min(1.5 * pauseMs, 500)) {
        try {
          this.#record(at, await this.reader.receipt(turn, hash), false);
        } catch (error) {
          if (!(error instanceof NotFoundError)) throw error;
          this.#lastWord ||= "no node has a receipt";
        }
        if (!this.settled[at]) await sleep(pauseMs, turn.signal);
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

function requireWait(wait) {
  if (wait === "accepted" || wait === "committed") return;
  throw new LedgerError(`wait is "accepted" or "committed", not "${wait}"`);
}

function requireSuccess(receipt) {
  const { status, code, log } = receipt;
  if (status === "left_out") throw new RefusedError("the application left the transaction out");
  if (status === "refused") throw new RefusedError(`the transaction was refused: ${log}`, code);
  if (code) throw new FailedError(receipt);
  return receipt;
}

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
    return this.#nodes.ask((turn) => this.#reader.receipt(turn, wanted, true), signal);
  }

  async query(path, data = "", options = {}) {
    const key = toBytes(data);
    return this.#nodes.ask((turn) => this.#reader.query(turn, path, key, options), options.signal);
  }

  async scan(path, prefix = "", options = {}) {
    const [start, after] = [toBytes(prefix), toBytes(options.after ?? "")];
    const read = (turn) => this.#reader.scan(turn, path, start, after, options);
    return this.#nodes.ask(read, options.signal);
  }

  async simulate(tx, { signal } = {}) {
    const bytes = toBytes(tx);
    return this.#nodes.ask((turn) => this.#reader.simulate(turn, bytes), signal);
  }

  async describe({ signal } = {}) {
    return this.#nodes.ask((turn) => turn.fetch("/v1/app"), signal);
  }

  async search(terms, options = {}) {
    const all = [terms].flat();
    return this.#nodes.ask((turn) => this.#reader.search(turn, all, options), options.signal);
  }

  async block(which = "latest", options = {}) {
    const isHash = String(which).length >= 64;
    const name = which === "latest" ? which : isHash ? parseHash(which) : parseHeight(which);
    return this.#nodes.ask((turn) => this.#reader.block(turn, name, options), options.signal);
  }

  async header(height, { signal } = {}) {
    const wanted = Number(parseHeight(height));
    return this.#nodes.ask((turn) => this.#reader.header(turn, wanted), signal);
  }

  async *events({ fromHeight, signal } = {}) {
    const first = fromHeight ?? (await this.status({ signal })).height + 1;
    let height = Math.max(Number(parseHeight(first)), 1);
    // With a current node of its own, so that the stream's moves do not reorder submissions.
    const nodes = new Nodes(this.#nodes.all, this.#nodes.timeoutMs);
    const problems = new Map();
    for (let giveUpAt = null; ; ) {
      signal?.throwIfAborted();
      const turn = new Turn(nodes.all[0], SILENCE_MS, signal);
      try {
        for await (const block of this.#blocks(turn, height)) {
          giveUpAt = null;
          problems.clear();
          if (block) height += 1;
          if (block) yield block;
          // An idle chain and a node that is cut off look alike, so listen to another.
          else if (nodes.all.length > 1) break;
        }
      } catch (error) {
        signal?.throwIfAborted();
        problems.set(turn.node, nodes.passOver(turn.node, turn.explain(error)));
        giveUpAt ??= nodes.deadline();
      } finally {
        turn.close();
      }
      nodes.leave(turn.node);
      if (problems.size < nodes.all.length) continue;
      const mayPass = [...problems.values()].some((each) => each instanceof UnavailableError);
      if (!mayPass || Date.now() >= giveUpAt) {
        const error = mostTelling(problems);
        throw Object.assign(error, { message: `${error.message}. Resume from height ${height}` });
      }
      await sleep(problems.get(turn.node)?.retryMs ?? 5 * RETRY_MS, signal);
    }
  }

  /** Each block from a height on, and null for a heartbeat. */
  async *#blocks(turn, first) {
    const response = await turn.open("/v1/events", { from: first });
    let [height, opened] = [first, false];
    for await (const { event, data } of serverSentEvents(turn, response)) {
      if (event === "error") throw errorFrom(parseJson(data).error);
      if (event === "block") {
        const block = parseJson(data);
        if (block.height !== height++) throw fault(`it gave block ${block.height} out of turn`);
        turn.allow(SILENCE_MS);
        const checked = await this.#reader.checkedBlock(turn, block);
        turn.allow(Infinity);
        yield checked;
      } else if (opened) yield null;
      opened = true;
    }
  }

  async status({ signal } = {}) {
    return this.#nodes.ask((turn) => this.#reader.status(turn), signal);
  }

  async epochs({ signal } = {}) {
    return this.#nodes.ask((turn) => this.#reader.epochs(turn), signal);
  }

  async evidence({ signal } = {}) {
    const read = async (turn) =>
      (await turn.fetch("/v1/evidence")).evidence.map((each) => withBytes(each, "first", "second"));
    return this.#nodes.ask(read, signal);
  }

  async chain({ signal } = {}) {
    if (this.#reader.verifier) return this.#reader.verifier.chain();
    const named = (status) => ({ id: status.chain_id, genesisHash: status.genesis_hash });
    return (this.#chain ??= named(await this.status({ signal })));
  }
}

// ---- The wallet. ledger/wallet/phrase.py and ledger/primitives/envelope.py give the formats.

const KEY_PATH = [0x4c444752, 0];
const PKCS8_OF_ED25519 = fromHex("302e020100300506032b657004220420");
const SIGNATURE_BYTES = 64;
const MAX_UINT64 = 2n ** 64n - 1n;
const [NONCE_USED, NONCE_AHEAD] = [12, 13];
/** Past these, a send first waits for those ahead to commit. They keep it to one small request. */
const [MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES] = [100, 2 ** 18];
const MAX_UNREPORTED = 1000;

async function englishWords() {
  // A node that serves this file puts the list in place of the import.
  return (await import("@scure/bip39/wordlists/english.js")).wordlist;
}

const toBits = (number, width) => number.toString(2).padStart(width, "0");

async function wordNumbers(entropy) {
  const bits = Array.from([...entropy, (await sha256(entropy))[0]], (byte) => toBits(byte, 8));
  const withChecksum = bits.join("").slice(0, 8.25 * entropy.length);
  return cut(withChecksum, 11).map((each) => parseInt(each, 2));
}

/** No message here repeats a word of the phrase, since errors end up in logs. */
async function cleanPhrase(text) {
  const words = text.normalize("NFKC").toLowerCase().match(/\p{L}+/gu) ?? [];
  if (![12, 15, 18, 21, 24].includes(words.length)) {
    const rule = "a recovery phrase has 12, 15, 18, 21 or 24 words";
    throw new LedgerError(`${rule}, and this one has ${words.length}`);
  }
  const english = await englishWords();
  const numbers = words.map((word) => english.indexOf(word));
  if (numbers.includes(-1)) {
    const position = numbers.indexOf(-1) + 1;
    throw new LedgerError(`word ${position} of the phrase is not in the English BIP-39 list`);
  }
  const bits = numbers.map((number) => toBits(number, 11)).join("");
  const entropy = cut(bits.slice(0, (32 * words.length) / 3), 8).map((each) => parseInt(each, 2));
  if ((await wordNumbers(entropy)).join() !== numbers.join()) {
    throw new LedgerError("the phrase's checksum does not match: a word is wrong or out of order");
  }
  return words.join(" ");
}

/** BIP-39 for the seed, then SLIP-0010 for Ed25519, where every step is hardened. */
async function secretOf(phrase) {
  const hmac = async (secret, ...parts) => {
    const algorithm = { name: "HMAC", hash: "SHA-512" };
    const key = await subtle().importKey("raw", secret, algorithm, false, ["sign"]);
    return new Uint8Array(await subtle().sign("HMAC", key, concat(parts)));
  };
  const words = await subtle().importKey("raw", toBytes(phrase), "PBKDF2", false, ["deriveBits"]);
  const stretch = { name: "PBKDF2", hash: "SHA-512", salt: toBytes("mnemonic"), iterations: 2048 };
  const seed = new Uint8Array(await subtle().deriveBits(stretch, words, 512));
  let node = await hmac(toBytes("ed25519 seed"), seed);
  for (const index of KEY_PATH) {
    node = await hmac(node.slice(32), [0], node.slice(0, 32), bigEndian(2 ** 31 + index, 4));
  }
  return node.slice(0, 32);
}

async function keyPairOf(secret) {
  const encoded = concat([PKCS8_OF_ED25519, secret]);
  const load = (open) => subtle().importKey("pkcs8", encoded, "Ed25519", open, ["sign"]);
  const publicKey = fromBase64((await subtle().exportKey("jwk", await load(true))).x);
  const address = addressOf((await sha256(publicKey)).slice(0, 20));
  return { privateKey: await load(false), publicKey, address };
}

function addressOf(keyHash) {
  let crc = ~0;
  for (const byte of keyHash) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return `ldg1${toHex(keyHash)}${toHex(bigEndian(~crc >>> 0, 4).reverse())}`;
}

export function parseAddress(text) {
  const address = String(text).trim().toLowerCase();
  const invalid = (cause) => new LedgerError(`"${text}" is not an address: ${cause}`);
  if (!address.startsWith("ldg1")) throw invalid("an address starts with ldg1");
  if (address.length !== 52) throw invalid(`it has ${address.length} characters, not 52`);
  const [stray] = address.slice(4).match(/[^0-9a-f]/u) ?? [];
  if (stray) throw invalid(`"${stray}" is not one of 0-9 and a-f`);
  if (address !== addressOf(fromHex(address.slice(4, 44)))) {
    throw invalid("its checksum does not match, so it has a typo");
  }
  return address;
}

function uint64(what, number) {
  const isWhole = typeof number === "bigint" || Number.isSafeInteger(number);
  if (isWhole && number >= 0 && number <= MAX_UINT64) return bigEndian(number, 8);
  throw new LedgerError(`the ${what} must be an integer from 0 to ${MAX_UINT64}, not ${number}`);
}

function shortName(what, text) {
  if (typeof text === "string" && toBytes(text).length <= 255) return toBytes(text);
  throw new LedgerError(`the ${what} must be text of at most 255 bytes`);
}

async function readNumber(client, path, address, options) {
  const { value, text, height } = await client.query(path, address, options);
  if (value === null || /^\d+$/.test(text)) return { number: BigInt(text ?? 0), height };
  throw new LedgerError(`this chain's application does not answer ${path} with a number`);
}

/**
 * One key's transactions on one chain. One at a time, a sender takes the first nonce that is
 * neither used nor in flight, and submits behind copies of those in flight, which a node may lack.
 */
class Outbox {
  #inFlight = new Map();
  /** By message: transactions whose outcome the sender has not heard. */
  #unreported = new Map();
  #height = 0;
  #lock = Promise.resolve();

  constructor(address) {
    this.address = address;
  }

  async send(client, message, sign, { wait = "committed", again = false, signal }) {
    const earlier = again ? undefined : this.#unreported.get(message);
    this.#unreported.delete(message);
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
      this.#unreported.set(message, entry);
      const [oldest] = this.#unreported.keys();
      if (this.#unreported.size > MAX_UNREPORTED) this.#unreported.delete(oldest);
      const hashes = [entry.hash];
      if (error instanceof OutcomeUnknownError) throw Object.assign(error, { hashes });
      const isKnown = error instanceof LedgerError && !(error instanceof VerificationError);
      throw isKnown ? new OutcomeUnknownError(hashes, error.message) : error;
    }
  }

  #locked(work) {
    const done = this.#lock.then(work);
    this.#lock = done.catch(() => {});
    return done;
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
  return client.receipt(hash, { signal }).catch((error) => {
    if (!(error instanceof NotFoundError)) throw error;
  });
}

export class Wallet {
  #keys;
  #outboxes = new Map();

  constructor(keys) {
    if (!keys?.privateKey) throw new LedgerError("get a wallet by Wallet.new, restore or open");
    this.#keys = keys;
  }

  static async new() {
    const english = await englishWords();
    const numbers = await wordNumbers(crypto.getRandomValues(new Uint8Array(32)));
    const phrase = numbers.map((number) => english[number]).join(" ");
    return { wallet: await Wallet.restore(phrase), phrase };
  }

  static async restore(phrase) {
    return new Wallet(await keyPairOf(await secretOf(await cleanPhrase(phrase))));
  }

  static async open(keyFile) {
    let content, keys;
    try {
      content = JSON.parse(fileText(keyFile));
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
    const { id: chainId, genesisHash } = await client.chain(options);
    if (!this.#outboxes.has(genesisHash)) this.#outboxes.set(genesisHash, new Outbox(this.address));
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
    const terms = [`tx.sender=${this.address}`, `transfer.to=${this.address}`];
    return client.search(terms, { ...options, descending: true });
  }
}
