// The part of MessagePack in which validators write what they sign.

import { bigEndian, concat, isBytes, textOrNull, toBytes, toHex } from "./bytes.js";

/** MessagePack of booleans, whole numbers, text, bytes and arrays: all that validators sign. */
export function pack(value) {
  const head = (size, forms) => {
    const [tag, width] = forms.find(([, bytes]) => size < 256 ** bytes);
    return [[tag], bigEndian(size, width)];
  };
  if (typeof value === "boolean") return Uint8Array.of(194 + value);
  if ((Number.isSafeInteger(value) || typeof value === "bigint") && value >= 0) {
    return concat(value < 128 ? [[value]] : head(value, [[204, 1], [205, 2], [206, 4], [207, 8]]));
  }
  if (Array.isArray(value)) {
    const { length } = value;
    const opening = length < 16 ? [[144 + length]] : head(length, [[220, 2], [221, 4]]);
    return concat([...opening, ...value.map(pack)]);
  }
  if (isBytes(value)) {
    return concat([...head(value.length, [[196, 1], [197, 2], [198, 4]]), value]);
  }
  if (typeof value !== "string") throw new TypeError(`cannot pack ${value}`);
  const text = toBytes(value);
  const { length } = text;
  const opening = length < 32 ? [[160 + length]] : head(length, [[217, 1], [218, 2], [219, 4]]);
  return concat([...opening, text]);
}

/** What `pack` writes, read back. */
export function unpack(bytes) {
  let offset = 0;
  const take = (size) => {
    if (offset + size > bytes.length) throw new TypeError("it is cut short");
    return bytes.slice(offset, (offset += size));
  };
  const number = (size) => {
    const exact = BigInt(`0x${toHex(take(size))}`);
    return exact > Number.MAX_SAFE_INTEGER ? exact : Number(exact);
  };
  const array = (length) => Array.from({ length }, next);
  function next() {
    const [tag] = take(1);
    if (tag < 128) return tag;
    if (tag >= 144 && tag < 160) return array(tag - 144);
    if (tag >= 160 && tag < 192) return textOrNull(take(tag - 160));
    if (tag === 194 || tag === 195) return tag === 195;
    if (tag >= 196 && tag <= 198) return take(number(2 ** (tag - 196)));
    if (tag >= 204 && tag <= 207) return number(2 ** (tag - 204));
    if (tag >= 217 && tag <= 219) return textOrNull(take(number(2 ** (tag - 217))));
    if (tag === 220 || tag === 221) return array(number(2 ** (tag - 219)));
    throw new TypeError(`it has a value of type ${tag}`);
  }
  return next();
}
