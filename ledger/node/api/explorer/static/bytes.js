// The one spelling of bytes, which the commands print and take too: UTF-8 text, in which `\xNN`
// stands for one byte. There is no other escape.

const ESCAPE = /\\x([0-9a-fA-F]{2})/;
// An invalid byte is decoded to a lone surrogate, which is in \p{C}.
const UNPRINTABLE = String.raw`(?! )[\p{C}\p{Z}]`;
const NOT_ASCII = String.raw`[^\p{ASCII}\p{C}\p{Z}]`;
// Joined emoji and Persian need the two joiners, which can hide nothing between such characters.
const JOINER = String.raw`(?<=${NOT_ASCII})[\u200c\u200d](?=${NOT_ASCII})`;
const HIDDEN = String.raw`(?!${JOINER})${UNPRINTABLE}|^ | $`;
const IN_TEXT = new RegExp(`((?:${HIDDEN})+)`, "u");
const IN_BYTES = new RegExp(String.raw`((?:${HIDDEN}|\\(?=x[0-9a-fA-F]{2}))+)`, "u");

const LONE_SURROGATES = 0xdc00;
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Spell bytes, as pieces that are by turns plain text and escapes. */
export const spellBytes = (data) => spell(decodeLosslessly(data), IN_BYTES);

/** The same for text, whose backslashes stay, as an application may have spelled bytes in it. */
export const spellText = (value) => spell(value.toWellFormed(), IN_TEXT);

export function parseBytes(spelled) {
  const pieces = spelled.split(ESCAPE);
  const bytesOf = (piece, at) => (at % 2 ? parseInt(piece, 16) : [...encoder.encode(piece)]);
  return Uint8Array.from(pieces.flatMap(bytesOf));
}

/** Null unless the bytes are UTF-8. */
export function decode(data) {
  try {
    return decoder.decode(data);
  } catch {
    return null;
  }
}

export function hex(data) {
  return Array.from(data, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

export function fromHex(digits) {
  return Uint8Array.from(digits?.match(/[0-9a-f]{2}/g) ?? [], (pair) => parseInt(pair, 16));
}

function spell(characters, hidden) {
  const bytesOf = (each) =>
    each.isWellFormed() ? encoder.encode(each) : [each.charCodeAt(0) - LONE_SURROGATES];
  const escape = (run) => Array.from(run, (each) => hex(bytesOf(each))).join("");
  const pieces = characters.split(hidden);
  return pieces.map((piece, at) => (at % 2 ? escape(piece).replace(/../g, "\\x$&") : piece));
}

// Well-formed UTF-8 past ASCII, from table 3-7 of the Unicode standard, or else one stray byte.
const SEQUENCES = new RegExp(
  String.raw`((?:[\xc2-\xdf]|\xe0[\xa0-\xbf]|[\xe1-\xec\xee\xef][\x80-\xbf]|\xed[\x80-\x9f]|` +
    String.raw`(?:\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])` +
    String.raw`[\x80-\xbf])|[\x80-\xff]`,
  "g",
);

function decodeLosslessly(data) {
  const code = (each) => each.charCodeAt(0);
  const character = (stray, sequence) =>
    sequence
      ? decoder.decode(Uint8Array.from(sequence, code))
      : String.fromCharCode(LONE_SURROGATES + code(stray));
  const asLatin1 = () => Array.from(data, (byte) => String.fromCharCode(byte)).join("");
  return decode(data) ?? asLatin1().replace(SEQUENCES, character);
}
