// Shows transactions as the application decoded them, which may be any JSON at all.

import { h } from "./dom.js";
import { age, bytes, integer, text } from "./format.js";
import { badge, blockLink, copyable, facts, href, shortLink } from "./parts.js";

const ADDRESS = /^ldg1[0-9a-f]{48}$/;
// Text that would pass for another kind of value, for nothing, or for quoted text.
const AMBIGUOUS = /^(?:-?\d[\d.eE+-]*|true|false|null|\[\]|\{\}|".*|)$/s;
const MAX_SUMMARY_FIELDS = 3;
const MAX_SUMMARY_CHARACTERS = 48;
const MAX_NAME_CHARACTERS = 32;
const MAX_TREE_VALUES = 200;
const MAX_TREE_DEPTH = 5;

export function outcomeBadge({ status, code }) {
  if (status === "committed") return code ? badge("bad", "Failed") : badge("good", "Succeeded");
  const tone = status === "pending" || status === "accepted" ? "accent" : "warn";
  return badge(tone, status[0].toUpperCase() + status.slice(1).replace("_", " "));
}

/** One row for each committed receipt. With `account`, transfers are signed from its side. */
export function txList(receipts, node, account) {
  return h("ol.rows.txs", receipts.map((receipt) => txRow(receipt, node, account)));
}

function txRow(receipt, node, account) {
  const { hash, height, index, code, decoded, time } = receipt;
  const type = typeof decoded?.type === "string" ? decoded.type : "Transaction";
  return h(
    "li",
    { "data-key": `${height}:${index}` },
    h("a.kind", { href: href(`tx/${hash}`) }, text(type, MAX_NAME_CHARACTERS)),
    h("span.summary", summary(receipt)),
    h("span.amount", code !== 0 && outcomeBadge(receipt), amount(receipt, account)),
    h(
      "span.place",
      shortLink("tx", hash),
      h("span", "block ", blockLink(height), " · ", age(time, node)),
    ),
  );
}

function isTransfer(decoded) {
  const { to, amount } = decoded?.message ?? {};
  return decoded?.type === "Transfer" && [decoded.sender, to].every(isAddress) && isWhole(amount);
}

function summary({ decoded, tx }) {
  if (decoded === null) return h("span.mono", bytes(tx, MAX_SUMMARY_CHARACTERS));
  if (!isContainer(decoded)) return brief(decoded);
  if (isTransfer(decoded)) return [brief(decoded.sender), " → ", brief(decoded.message.to)];
  const signed = isAddress(decoded.sender) && "message" in decoded;
  const fields = signed
    ? [["from", decoded.sender], ...Object.entries(decoded.message ?? {})]
    : Object.entries(decoded).filter(([name]) => name !== "type");
  const field = ([name, value]) =>
    h("span.field", h("span.muted", text(name, MAX_NAME_CHARACTERS)), " ", brief(value), " ");
  return fields.slice(0, MAX_SUMMARY_FIELDS).map(field);
}

function amount({ decoded, code }, account) {
  if (!isTransfer(decoded)) return null;
  const digits = integer(decoded.message.amount);
  const [paid, received] = [decoded.sender === account, decoded.message.to === account];
  if (code) return h("s.muted", digits);
  if (paid === received) return h("span", digits);
  return received ? h("span.received", `+${digits}`) : h("span", `−${digits}`);
}

function brief(value) {
  if (isAddress(value)) return shortLink("address", value);
  if (isContainer(value)) return h("span.muted", Array.isArray(value) ? "[…]" : "{…}");
  return scalar(value, MAX_SUMMARY_CHARACTERS);
}

/** A value as nested lists, up to a number of values and a depth. */
export function tree(value, budget = { values: MAX_TREE_VALUES }, depth = 0) {
  if (!isContainer(value)) return leaf(value, budget.characters);
  const entries = Object.entries(value);
  if (entries.length === 0) return h("span.mono", Array.isArray(value) ? "[]" : "{}");
  if (depth === MAX_TREE_DEPTH) return brief(value);
  const rows = [];
  for (const [name, item] of entries) {
    if (budget.values-- <= 0) break;
    rows.push([text(name, MAX_SUMMARY_CHARACTERS), tree(item, budget, depth + 1)]);
  }
  const omitted = entries.length - rows.length;
  return facts(...rows, omitted > 0 && ["…", h("span.muted", `${integer(omitted)} more`)]);
}

function leaf(value, maxCharacters) {
  return isAddress(value) ? words(value) : h("span.mono", scalar(value, maxCharacters));
}

/** Show what can only be text, and so needs no quotes. An address becomes a link. */
export function words(value) {
  if (isAddress(value)) {
    return copyable(h("a.mono", { href: href(`address/${value}`) }, value), value);
  }
  return value === "" ? h("span.muted", "empty") : h("span.mono", text(value));
}

function scalar(value, maxCharacters) {
  const shown = text(String(value), maxCharacters);
  return typeof value === "string" && AMBIGUOUS.test(value) ? ['"', shown, '"'] : shown;
}

function isAddress(value) {
  return typeof value === "string" && ADDRESS.test(value);
}

function isWhole(value) {
  return typeof value === "bigint" || Number.isSafeInteger(value);
}

function isContainer(value) {
  return typeof value === "object" && value !== null;
}
