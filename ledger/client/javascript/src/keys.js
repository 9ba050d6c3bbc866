// Recovery phrases and the keys that they stand for, as in ledger/wallet/phrase.py.

import { addressOf } from "./address.js";
import { bigEndian, concat, cut, fromBase64, fromHex, toBytes } from "./bytes.js";
import { importEd25519, sha256, subtle } from "./crypto.js";
import { LedgerError } from "./errors.js";
import { builtIn } from "./runtime.js";
import { englishWords } from "./words.js";

const KEY_PATH = [0x4c444752, 0];
const PKCS8_OF_ED25519 = fromHex("302e020100300506032b657004220420");

const toBits = (number, width) => number.toString(2).padStart(width, "0");

async function wordNumbers(entropy) {
  const bits = Array.from([...entropy, (await sha256(entropy))[0]], (byte) => toBits(byte, 8));
  const withChecksum = bits.join("").slice(0, 8.25 * entropy.length);
  return cut(withChecksum, 11).map((each) => parseInt(each, 2));
}

export async function newPhrase(wordlist) {
  const english = await englishWords(wordlist);
  const numbers = await wordNumbers(builtIn("crypto").getRandomValues(new Uint8Array(32)));
  return numbers.map((number) => english[number]).join(" ");
}

/** No message here repeats a word of the phrase, since errors end up in logs. */
export async function cleanPhrase(text, wordlist) {
  if (typeof text !== "string") throw new LedgerError("a recovery phrase must be a string");
  const words = text.normalize("NFKC").toLowerCase().match(/\p{L}+/gu) ?? [];
  if (![12, 15, 18, 21, 24].includes(words.length)) {
    const rule = "a recovery phrase has 12, 15, 18, 21 or 24 words";
    throw new LedgerError(`${rule}, and this one has ${words.length}`);
  }
  const english = await englishWords(wordlist);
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
export async function secretOf(phrase) {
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

export async function keyPairOf(secret) {
  const encoded = concat([PKCS8_OF_ED25519, secret]);
  const load = (open) => importEd25519("pkcs8", encoded, open, "sign");
  const publicKey = fromBase64((await subtle().exportKey("jwk", await load(true))).x);
  const address = addressOf((await sha256(publicKey)).slice(0, 20));
  return { privateKey: await load(false), publicKey, address };
}
