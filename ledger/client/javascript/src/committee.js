// The validators of one epoch. Each committee is proved by the one before it, as in
// consensus/chain/lineage.py.

import { NO_BYTES, concat, fromHex, toBytes, toHex } from "./bytes.js";
import { hashOf, importEd25519, subtle } from "./crypto.js";
import { TooOldError, insist } from "./errors.js";
import { pack, unpack } from "./msgpack.js";

const CHANGE_ORIGIN = 128;
const LATEST_PROTOCOL = 2;

export function requireKnownProtocol(protocol, subject) {
  if (!(protocol > LATEST_PROTOCOL)) return;
  const limit = `this client knows none after ${LATEST_PROTOCOL}`;
  throw new TooOldError(`${subject} runs protocol ${protocol}, and ${limit}`);
}

const digestOf = (kind, value) => hashOf(pack([kind, value]));

export class Committee {
  /**
   * `epoch` is as /v1/epochs gives it. `historyHash` covers the last block of every earlier epoch.
   * Seats once used stay in the committee's hash, with empty keys.
   */
  static async of(genesisHash, epoch, coinKeys, historyHash = genesisHash, seatsSoFar = 0) {
    const { validators, t_s: ts, t_a: ta } = epoch;
    const length = Math.max(seatsSoFar, validators.at(-1).seat + 1);
    const bySeat = (items) =>
      Array.from({ length }, (_, seat) => items[validators.findIndex((v) => v.seat === seat)]);
    const keys = validators.map((each) => fromHex(each.verify_key));
    const columns = [keys, coinKeys].map((items) => bySeat(items).map((key) => key ?? NO_BYTES));
    const asKey = (key) => importEd25519("raw", key, false, "verify");
    return Object.assign(new Committee(), epoch, {
      described: epoch,
      genesisHash,
      historyHash,
      hash: await digestOf("validators", [[ts, ta], ...columns]),
      keys: bySeat(await Promise.all(keys.map(asKey))),
    });
  }

  /** How many signatures certify a header. */
  get headerQuorum() {
    return this.protocol >= 2 ? this.validators.length - this.t_s : this.t_s + 1;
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
    const blockHash = fromHex(await digestOf("manifest", manifest));
    const statement = [kind, slot, 0, blockHash];
    insist(
      slot >= this.first_height && (await this.hasSigned(statement, signatures, size)),
      `it is not a decision of epoch ${this.epoch}`,
    );
    const [changeId, [origin, , , decided]] = [await digestOf("charter", charter), tips.at(-1)];
    const [genesisHash, ended, members, t_s, t_a, delta_ms, , conditions] = terms;
    insist(origin === CHANGE_ORIGIN && toHex(decided) === changeId, "its terms were not decided");
    insist(
      toHex(genesisHash) === this.genesisHash && ended === this.epoch,
      "its terms are for another chain or epoch",
    );
    // Terms that name versions have `[awaitsNewcomers, [protocol, rules, appVersion]]` here.
    const kept = [this.protocol, this.rules, this.app_version];
    const [protocol, rules, app_version] = Array.isArray(conditions) ? conditions[1] : kept;
    insist(protocol >= this.protocol, "its terms go back to an earlier protocol");
    requireKnownProtocol(protocol, `from block ${slot + 1} the chain`);
    const validators = members.map(([seat, [key, name, address]]) => {
      return { seat, name, address, verify_key: toHex(key) };
    });
    const historyHash = await digestOf("history", [fromHex(this.historyHash), blockHash]);
    const id = protocol >= 2 ? historyHash : changeId;
    const start = { epoch: ended + 1, id, first_height: slot + 1, protocol, rules, app_version };
    const epoch = { ...start, t_s, t_a, delta_ms, validators, proof };
    return Committee.of(this.genesisHash, epoch, coinKeys, historyHash, this.keys.length);
  }
}
