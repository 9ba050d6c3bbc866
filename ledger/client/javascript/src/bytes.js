// Conversions between bytes, text, hex and base64.

import { LedgerError } from "./errors.js";

export const NO_BYTES = new Uint8Array();

export function toBytes(data) {
  if (typeof data === "string") return new TextEncoder().encode(data);
  if (data instanceof Uint8Array) return data;
  throw new LedgerError(`expected a string or a Uint8Array, not ${data?.constructor?.name}`);
}

export function textOrNull(bytes) {
  try {
    return bytes && new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return null;
  }
}

export function fileText(file) {
  if (typeof file === "string") return file.replace(/^\uFEFF/, "");
  if (!(file instanceof Uint8Array)) {
    throw new LedgerError("give the file's text or bytes: parsing it first can change its numbers");
  }
  const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[file[0]] ?? "utf-8";
  return new TextDecoder(encoding).decode(file);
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
