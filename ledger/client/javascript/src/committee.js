// The validators of one epoch. Each committee is proved by the one before it, as in
// consensus/chain/lineage.py.

import { NO_BYTES, concat, fromHex, toBytes, toHex } from "./bytes.js";
import { hashOf, subtle } from "./crypto.js";
import { insist } from "./errors.js";
import { pack, unpack } from "./msgpack.js";

const CHANGE_ORIGIN = 128;

const digestOf = (kind, value) => hashOf(pack([kind, value]));

export class Committee {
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
