// Addresses, as in ledger/primitives/address.py.

import { bigEndian, fromHex, toHex } from "./bytes.js";
import { LedgerError } from "./errors.js";

export function addressOf(keyHash) {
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
