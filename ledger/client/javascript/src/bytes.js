// Conversions between bytes, text, hex and base64.

import { LedgerError } from "./errors.js";
import { builtIn } from "./runtime.js";

export const NO_BYTES = new Uint8Array();

/** `instanceof` would miss the bytes of another realm, such as an iframe's or jsdom's. */
export const isBytes = (value) =>
  /^\[object (Uint8Array|ArrayBuffer)\]$/.test(Object.prototype.toString.call(value));

/** A plain Uint8Array of this realm, which shares the memory of any bytes that are given. */
export function toBytes(data) {
  const bytes = typeof data === "string" ? new (builtIn("TextEncoder"))().encode(data) : data;
  if (!isBytes(bytes)) {
    const given = data?.constructor?.name ?? data;
    throw new LedgerError(`expected a string, a Uint8Array or an ArrayBuffer, not ${given}`);
  }
  return new Uint8Array(bytes.buffer ?? bytes, bytes.byteOffset, bytes.byteLength);
}

export const textDecoder = (...options) => new (builtIn("TextDecoder"))(...options);

export function textOrNull(bytes) {
  const decoder = textDecoder("utf-8", { fatal: true, ignoreBOM: true });
  try {
    return bytes && decoder.decode(bytes);
  } catch {
    return null;
  }
}

export function fileText(file) {
  if (typeof file === "string") return file.replace(/^\uFEFF/, "");
  if (!isBytes(file)) {
    throw new LedgerError("give the file's text or bytes: parsing it first can change its numbers");
  }
  const bytes = toBytes(file);
  return textDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}

export function concat(parts) {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  parts.reduce((offset, part) => (whole.set(part, offset), offset + part.length), 0);
  return whole;
}

export const toHex = (bytes) =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

export function fromHex(hex) {
  if (typeof hex !== "string" || !/^([0-9a-f]{2})*$/.test(hex)) throw new TypeError("not hex");
  return Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
}

export function toBase64(bytes) {
  let binary = "";
  for (let start = 0; start < bytes.length; start += 8192) {
    binary += String.fromCharCode(...bytes.subarray(start, start + 8192));
  }
  return btoa(binary);
}

export function fromBase64(text) {
  const binary = atob(text.replaceAll("-", "+").replaceAll("_", "/"));
  return new Uint8Array(binary.length).map((_, index) => binary.charCodeAt(index));
}

export const bigEndian = (value, size) =>
  fromHex(BigInt(value).toString(16).padStart(2 * size, "0"));

export const cut = (items, size) =>
  Array.from({ length: Math.ceil(items.length / size) }, (_, at) =>
    items.slice(at * size, (at + 1) * size),
  );
