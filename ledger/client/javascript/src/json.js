// JSON that keeps every digit of a large integer.

import { isBytes, textDecoder, toBase64, toBytes, toHex } from "./bytes.js";
import { LedgerError } from "./errors.js";

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?/g;
const isIntegerText = (text) => /^-?\d+$/.test(text);

/**
 * Not every engine shows a reviver a number's digits. So the numbers that `picks` are first wrapped
 * in an object, under a random key that no transaction can know.
 */
function parseNumbersWith(text, picks, revive) {
  const key = `${Math.random()}-${Math.random()}`;
  const wrap = (token) => (token[0] !== '"' && picks(token) ? `{"${key}":"${token}"}` : token);
  const unwrap = (_, value) => (value?.[key] ? revive(value[key]) : value);
  return JSON.parse(text.replace(STRING_OR_NUMBER, wrap), unwrap);
}

export function parseJson(data) {
  const text = typeof data === "string" ? data : textDecoder().decode(toBytes(data));
  const wouldRound = (token) => isIntegerText(token) && !Number.isSafeInteger(Number(token));
  const rounded = JSON.parse(text);
  return /\d{16}/.test(text) ? parseNumbersWith(text, wouldRound, BigInt) : rounded;
}

export function stringifyJson(value) {
  if (typeof value === "bigint") return String(value);
  if (isBytes(value)) {
    return `"${toBase64(toBytes(value)).replaceAll("+", "-").replaceAll("/", "_")}"`;
  }
  if (typeof value?.toJSON === "function") return stringifyJson(value.toJSON());
  if (Array.isArray(value)) return `[${Array.from(value, stringifyJson)}]`;
  if (Object.prototype.toString.call(value) === "[object Object]") {
    const given = Object.entries(value).filter(([, each]) => each !== undefined);
    return `{${given.map(([name, each]) => `${JSON.stringify(name)}:${stringifyJson(each)}`)}}`;
  }
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
    throw new LedgerError(`${value} may have been rounded: give an integer past 2^53 as a BigInt`);
  }
  const plain = ["string", "boolean"].includes(typeof value) || Number.isFinite(value);
  if (!plain && value !== null) throw new LedgerError(`${String(value)} has no JSON form`);
  return JSON.stringify(value);
}

/** What a genesis's hash covers: its JSON as Python writes it, with sorted keys and no spaces. */
export function canonicalJson(text) {
  const spelt = (token) => () => (isIntegerText(token) ? `${BigInt(token)}` : floatText(+token));
  const write = (value) => {
    if (typeof value === "function") return value();
    if (Array.isArray(value)) return `[${value.map(write)}]`;
    if (value === null || typeof value !== "object") {
      const escape = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
      return JSON.stringify(value).replace(/[^ -~]/g, escape);
    }
    const byCodePoint = (a, b) => (toHex(toBytes(a)) < toHex(toBytes(b)) ? -1 : 1);
    const names = Object.keys(value).sort(byCodePoint);
    return `{${names.map((name) => `${write(name)}:${write(value[name])}`)}}`;
  };
  return write(parseNumbersWith(text, () => true, spelt));
}

function floatText(number) {
  if (Object.is(number, -0)) return "-0.0";
  const [digits, exponent] = number.toExponential().split("e");
  if (exponent < -4 || exponent >= 16) {
    return `${digits}e${exponent[0]}${exponent.slice(1).padStart(2, "0")}`;
  }
  return Number.isInteger(number) ? `${number}.0` : `${number}`;
}
