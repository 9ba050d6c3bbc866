// WebCrypto, and the hash that the chain uses.

import { concat, toHex } from "./bytes.js";
import { unsupported } from "./runtime.js";

export function subtle() {
  if (globalThis.crypto?.subtle) return crypto.subtle;
  throw unsupported(
    "this needs WebCrypto (crypto.subtle), which browsers give only to https:// and localhost",
  );
}

export async function importEd25519(format, key, extractable, usage) {
  try {
    return await subtle().importKey(format, key, "Ed25519", extractable, [usage]);
  } catch (error) {
    if (error.name !== "NotSupportedError") throw error;
    throw unsupported("the WebCrypto of this browser or runtime has no Ed25519: use a newer one");
  }
}

export async function sha256(...parts) {
  return new Uint8Array(await subtle().digest("SHA-256", concat(parts)));
}

export const hashOf = async (...parts) => toHex(await sha256(...parts));
