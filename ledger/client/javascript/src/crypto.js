// WebCrypto, and the hash that the chain uses.

import { concat, toHex } from "./bytes.js";
import { LedgerError } from "./errors.js";

export function subtle() {
  if (globalThis.crypto?.subtle) return crypto.subtle;
  throw new LedgerError("this needs WebCrypto, which browsers give only to https:// and localhost");
}

export async function sha256(...parts) {
  return new Uint8Array(await subtle().digest("SHA-256", concat(parts)));
}

export const hashOf = async (...parts) => toHex(await sha256(...parts));
