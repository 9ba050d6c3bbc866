// Turns values into what a person reads. Text from outside this page always goes through `text`.

import { h } from "./dom.js";

const MAX_TEXT_CHARACTERS = 4096;
// What Python's `str.isprintable` refuses, so that the page and the terminal show the same.
const UNPRINTABLE = /((?! )[\p{C}\p{Z}])/u;
const NAMED_ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };
const AGE_UNITS = [["d", 86_400], ["h", 3600], ["min", 60], ["s", 1]];

/** Show control and direction characters as marked escapes, and keep the rest from spilling. */
export function text(value, maxCharacters = MAX_TEXT_CHARACTERS) {
  const characters = [...value.slice(0, 2 * maxCharacters + 1)];
  const pieces = characters.slice(0, maxCharacters).join("").split(UNPRINTABLE);
  return h(
    "bdi",
    pieces.map((piece, index) => (index % 2 ? h("span.escape", escape(piece)) : piece || null)),
    characters.length > maxCharacters && h("span.muted", { title: "Cut short" }, "…"),
  );
}

function escape(character) {
  const code = character.codePointAt(0);
  const [letter, width] = code < 0x100 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
  return NAMED_ESCAPES[character] ?? `\\${letter}${code.toString(16).padStart(width, "0")}`;
}

/** As text if it is UTF-8, and as hex if not. */
export function bytes(data, maxCharacters = MAX_TEXT_CHARACTERS) {
  const head = data.subarray(0, 4 * (maxCharacters + 2));
  const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
  try {
    return text(decoder.decode(head, { stream: head.length < data.length }), maxCharacters);
  } catch {
    return [h("span.muted", "hex "), text(hex(head), maxCharacters)];
  }
}

export function hex(data) {
  return Array.from(data, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** A number or a BigInt, with every digit. */
export function integer(value) {
  return BigInt(value).toLocaleString("en-US");
}

export function count(value, noun) {
  return `${integer(value)} ${noun}${value === 1 ? "" : "s"}`;
}

export function milliseconds(value) {
  return `${value < 10 ? value.toFixed(1) : integer(Math.round(value))} ms`;
}

export function duration(ms) {
  const [unit, size] = AGE_UNITS.find(([, each]) => ms >= 1000 * each) ?? [];
  return unit ? `${+(ms / 1000 / size).toFixed(1)} ${unit}` : `${+ms.toPrecision(3)} ms`;
}

export function shortened(identifier) {
  return `${identifier.slice(0, 10)}…${identifier.slice(-6)}`;
}

export function timestamp(iso) {
  return new Date(iso).toISOString().replace("T", " ").replace("Z", " UTC");
}

/** Measured by the node's clock, which is more likely to be right than the browser's. */
export function age(iso, node) {
  const seconds = (new Date(node.clock) - new Date(iso)) / 1000;
  const [unit, size] = AGE_UNITS.find(([, each]) => seconds >= each) ?? [];
  const words = unit ? `${integer(Math.floor(seconds / size))} ${unit} ago` : "just now";
  return h("time", { datetime: iso, title: timestamp(iso) }, words);
}
