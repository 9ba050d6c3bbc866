// Turns values into what a person reads. Text from outside this page always goes through `text`.

import { spellBytes, spellText } from "./bytes.js";
import { h } from "./dom.js";

export const MAX_TEXT_CHARACTERS = 4096;
const MAX_UTF8_BYTES = 4;
const AGE_UNITS = [["d", 86_400], ["h", 3600], ["min", 60], ["s", 1]];

/** Show control and direction characters as marked escapes, and keep the rest from spilling. */
export function text(value, maxCharacters = MAX_TEXT_CHARACTERS) {
  return marked(spellText(value.slice(0, 2 * (maxCharacters + 2))), maxCharacters);
}

export function bytes(data, maxCharacters = MAX_TEXT_CHARACTERS) {
  return marked(spellBytes(data.subarray(0, MAX_UTF8_BYTES * (maxCharacters + 2))), maxCharacters);
}

/** Show the pieces of a spelling, up to a length. An escaped byte counts as one character. */
function marked(pieces, maxCharacters) {
  let room = maxCharacters;
  const shown = pieces.map((piece, at) => {
    const characters = at % 2 ? piece.match(/..../g) : [...piece];
    const kept = characters.slice(0, Math.max(room, 0)).join("");
    room -= characters.length;
    return kept ? (at % 2 ? h("span.escape", kept) : kept) : null;
  });
  return h("bdi", shown, room < 0 && h("span.muted", { title: "Cut short" }, "…"));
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
