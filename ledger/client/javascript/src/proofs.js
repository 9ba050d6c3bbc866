// Merkle proofs. list_tree.py and state_proof.py in ledger/primitives describe the trees.

import { NO_BYTES, bigEndian, concat, cut, toBytes, toHex } from "./bytes.js";
import { hashOf, sha256 } from "./crypto.js";
import { pack } from "./msgpack.js";

const HASH_BYTES = 32;
const FAN_OUT = 16;
const [BUCKET_TAG, BRANCH_TAG, GROUP_TAG, ROOT_TAG] = [0x00, 0x01, 0x10, 0x11];
const PROOF_VERSION = 1;
const WIDE_DEPTH = 2;

export async function listRoot(leaves) {
  let level = leaves;
  while (level.length > 1) {
    level = await Promise.all(cut(level, FAN_OUT).map((group) => sha256([GROUP_TAG], ...group)));
  }
  return hashOf([ROOT_TAG], bigEndian(leaves.length, 8), ...level);
}

export async function provesLeaf(proof, root, leaf, position) {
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

export async function provesValue(proof, root, key, value) {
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

export function stateKey(path, data) {
  const name = toBytes(path.replace(/^\//, ""));
  return data.length ? concat([name, toBytes("/"), data]) : name;
}

export function resultLeaf({ code, data, log, events }, coversLog) {
  const emitted = (events ?? []).map(({ type, attributes }) => [type, attributes]);
  const covered = [code, data ?? NO_BYTES, ...(coversLog ? [log ?? "", emitted] : [])];
  return sha256(toBytes("ledger result 1"), pack(covered));
}
